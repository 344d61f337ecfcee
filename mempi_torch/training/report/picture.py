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
    shown, colours = slices.leading(), entry_colours(policy.interface)
    choices = slices.choices(shown)
    entries = choices[_spread(len(choices))[None, :], _spread(choices.shape[1]).flip(0)[:, None]].numpy()
    colours = colours[:_MAX_TREES]
    image = _canvas(1, len(colours))
    for y, palette in enumerate(colours):
        image.paste(Image.fromarray(palette[entries[..., y]]), (MARGIN, MARGIN + y * _PITCH))
    axes = [slices.stops[k].axis for k in shown]
    ranges = [f"{axis.title}, {axis.caption(0)} to {axis.caption(axis.size - 1)}" for axis in axes]
    return _captioned(image, 1, entry_axes(policy.interface), colours, ranges)


def _grid_image(policy: Policy) -> np.ndarray:
    interface, stages = policy.interface, len(policy.table)
    axes, outputs = column_axes(interface), entry_axes(interface)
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

    colours = entry_colours(interface)[:_MAX_OUTPUTS]
    image = _canvas(len(panels), len(colours))
    stripes = np.add.outer(np.arange(PANEL), np.arange(PANEL)) % 4 == 0
    for x, (title, rows) in enumerate(panels.items()):
        _write(image, MARGIN + x * _PITCH, 2, title)
        entries = policy.table[rows, columns].cpu().numpy()
        for y, palette in enumerate(colours):
            place_value = prod(axis.size for axis in outputs[y + 1 :])
            pixels = palette.take(entries // place_value % len(palette), axis=0)
            if policy.seen is not None:
                pixels[stripes & ~policy.seen[rows % len(policy.seen), columns].cpu().numpy()] = _UNSEEN
            image.paste(Image.fromarray(pixels), (MARGIN + x * _PITCH, MARGIN + y * _PITCH))
    titles = [", ".join(axis.title for axis in group) for group in (across, up) if group]
    return _captioned(image, len(panels), outputs, colours, titles)


def _canvas(panels: int, rows: int) -> Image.Image:
    return Image.new("RGB", (MARGIN + panels * _PITCH + _LEGEND_WIDTH, rows * _PITCH + 3 * MARGIN), "white")


def _captioned(
    image: Image.Image, panels: int, outputs: list[Axis], colours: list[np.ndarray], titles: list[str]
) -> np.ndarray:
    """Adds a legend to each row, and the titles of what runs across and up."""
    for y, palette in enumerate(colours):
        _legend(image, MARGIN + panels * _PITCH, MARGIN + y * _PITCH, outputs[y], palette)
    for line, (direction, title) in enumerate(zip(("across", "up"), titles, strict=False)):
        _write(image, MARGIN, len(colours) * _PITCH + MARGIN * (1 + line), f"{direction}: {title}")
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
