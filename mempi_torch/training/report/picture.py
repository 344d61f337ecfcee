"""A policy and the report's charts as images, for TensorBoard."""

from collections.abc import Sequence
from functools import cache
from math import prod

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont

from mempi_torch.policy.captions import Axis, column_axes, entry_axes, printable, split_axes
from mempi_torch.policy.slices import Slices
from mempi_torch.policy.table import Policy
from mempi_torch.training.report.chart import WIDTH, Chart
from mempi_torch.training.report.colours import entry_colours

PANEL = 192  # pixels on each side of one map
MARGIN = 16
_PITCH = PANEL + MARGIN
_MAX_STAGES = 4
_MAX_TREES = 8
_MAX_OUTPUTS = 3
_MAX_SWATCHES = 9
_LEGEND_WIDTH = 130
_UNSEEN = 150  # the grey of the stripes


def policy_image(policy: Policy) -> np.ndarray:
    """[H, W, 3] uint8: a row of maps for each actuator, with a map for each of up to four stages.

    The first sensors run across and the rest up, nested. A table with one axis has its stages across
    instead. Stripes mark the cells that training never saw. Of learned cells, it shows one slice.
    """
    return _grid_image(policy) if policy.tree is None else _tree_image(policy)


def charts_image(charts: Sequence[Chart]) -> np.ndarray:
    """[H, W, 3] uint8: charts of one height in up to two columns, under the legend of the first."""
    columns, height = min(len(charts), 2), charts[0].height
    rows, legend = -(-len(charts) // columns), MARGIN * len(charts[0].lines)
    image = Image.new("RGB", (columns * WIDTH, legend + rows * height), "white")
    for k, (name, colour) in enumerate(zip(charts[0].lines, charts[0].colours, strict=True)):
        image.paste(colour, (4, k * MARGIN + 2, 16, k * MARGIN + 14))
        _write(image, 22, k * MARGIN + 2, name)
    for k, chart in enumerate(charts):
        image.paste(_chart_image(chart), (k % columns * WIDTH, legend + k // columns * height))
    return np.array(image)


def _chart_image(chart: Chart) -> Image.Image:
    image = Image.new("RGB", (WIDTH, chart.height), "white")
    draw, left, right, bottom = ImageDraw.Draw(image), chart.across[0][0], chart.across[-1][0], chart.up[0][0]
    for y, label in chart.up:
        draw.line((left, y, right, y), "#e4e4e4")
        _write(image, left - 6, y - 6, label, align=1)
    for x, label in chart.across:
        _write(image, x, bottom + 6, label, align=0.5)
    _write(image, right, bottom + 20, chart.x_title, align=1)
    _write(image, left, 8, chart.y_title)
    for pieces, colour in reversed(list(zip(chart.lines.values(), chart.colours, strict=True))):
        for piece in pieces:
            draw.line(piece.ravel().tolist(), colour)
    return image


def _tree_image(policy: Policy) -> np.ndarray:
    slices = Slices(policy, PANEL // 2)
    shown = slices.leading()
    choices = slices.choices(shown)
    entries = choices[_spread(len(choices))[None, :], _spread(choices.shape[1]).flip(0)[:, None]].numpy()
    maps = [
        palette[entries[..., k]] for k, palette in enumerate(entry_colours(policy.interface)[:_MAX_TREES])
    ]
    axes = [slices.stops[k].axis for k in shown]
    return _captioned(
        policy, {"": maps}, [f"{a.title}, {a.caption(0)} to {a.caption(a.size - 1)}" for a in axes]
    )


def _grid_image(policy: Policy) -> np.ndarray:
    interface, stages = policy.interface, len(policy.table)
    axes = column_axes(interface)
    if len(axes) == 1 and stages > 1:
        across, up = [Axis("stage", stages, str)], axes
        panels = {"": _spread(stages)[None, :]}
        columns = _spread(interface.columns).flip(0)[:, None]
    else:
        across, up = split_axes(axes)
        shown = np.linspace(0, stages - 1, min(stages, _MAX_STAGES)).round().astype(int).tolist()
        panels = {f"stage {stage}" if stages > 1 else "": torch.tensor([[stage]]) for stage in shown}
        height = prod(axis.size for axis in up)
        columns = _spread(interface.columns // height)[None, :] * height + _spread(height).flip(0)[:, None]

    colours, stripes = entry_colours(interface), np.add.outer(np.arange(PANEL), np.arange(PANEL)) % 4 == 0
    maps = {}
    for title, rows in panels.items():
        choices = np.unravel_index(policy.table[rows, columns].cpu().numpy(), [len(c) for c in colours])
        maps[title] = [colours[k].take(chosen, axis=0) for k, chosen in enumerate(choices[:_MAX_OUTPUTS])]
        if policy.seen is not None:
            for pixels in maps[title]:
                pixels[stripes & ~policy.seen[rows % len(policy.seen), columns].cpu().numpy()] = _UNSEEN
    return _captioned(policy, maps, [", ".join(axis.title for axis in side) for side in (across, up) if side])


def _captioned(policy: Policy, maps: dict[str, list[np.ndarray]], sides: list[str]) -> np.ndarray:
    """maps: under each title, a map's pixels for each output. sides: what runs across, and what runs up."""
    rows, right = max(map(len, maps.values())), MARGIN + len(maps) * _PITCH
    image = Image.new("RGB", (right + _LEGEND_WIDTH, rows * _PITCH + 3 * MARGIN), "white")
    for x, (title, column) in enumerate(maps.items()):
        _write(image, MARGIN + x * _PITCH, 2, title)
        for y, pixels in enumerate(column):
            image.paste(Image.fromarray(pixels), (MARGIN + x * _PITCH, MARGIN + y * _PITCH))
    outputs = zip(range(rows), entry_axes(policy.interface), entry_colours(policy.interface), strict=False)
    for y, axis, palette in outputs:
        _legend(image, right, MARGIN + y * _PITCH, axis, palette)
    for line, (direction, title) in enumerate(zip(("across", "up"), sides, strict=False)):
        _write(image, MARGIN, rows * _PITCH + MARGIN * (1 + line), f"{direction}: {title}")
    return np.array(image)


def _spread(size: int) -> torch.Tensor:
    """The index under each pixel along a map's side."""
    return torch.arange(PANEL) * size // PANEL


def _legend(image: Image.Image, left: int, top: int, axis: Axis, palette: np.ndarray) -> None:
    _write(image, left, top, axis.title)
    values = np.linspace(0, axis.size - 1, min(axis.size, _MAX_SWATCHES)).round().astype(int)
    for line, value in enumerate(values.tolist(), start=1):
        y = top + line * MARGIN
        image.paste(tuple(palette[value].tolist()), (left, y, left + 12, y + 12))
        _write(image, left + MARGIN, y, axis.caption(value))


@cache
def _font() -> ImageFont.ImageFont | ImageFont.FreeTypeFont:
    return ImageFont.load_default()


def _write(image: Image.Image, x: float, y: float, text: str, align: float = 0) -> None:
    """align: the share of the text that lies left of x."""
    # Pillow's own font has few letters outside ASCII.
    spelled = printable(text.encode("ascii", "backslashreplace").decode(), 120)
    ImageDraw.Draw(image).text(
        (round(x - align * _font().getlength(spelled)), round(y)), spelled, "black", _font()
    )
