"""Writing a result as NAME.csv and NAME.png."""

import csv
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mempi_torch.paper.methods import METHODS
from mempi_torch.runtime.atomic import write_atomically
from mempi_torch.runtime.errors import import_extra

Row = dict[str, Any]
Axes = Any  # matplotlib's, which is optional
Figure = Any


def new_figure(panels: int = 1, **shared: bool) -> tuple[Figure, Sequence[Axes]]:
    """Drawn without pyplot, so that no window opens and the caller's backend is left alone."""
    kind = import_extra("matplotlib.figure", "paper").Figure
    figure = kind(figsize=(2.6 + 3.8 * panels, 3.8), layout="constrained")
    row = figure.subplots(1, panels, squeeze=False, **shared)[0]
    for axes in row:
        axes.grid(alpha=0.25)
        axes.locator_params(axis="x", integer=True)
        axes.spines[["top", "right"]].set_visible(False)
    return figure, row


def plot_method(axes: Axes, rows: Sequence[Row], name: str, x: str, y: str, **style: Any) -> None:
    own, method = [row for row in rows if row["method"] == name], METHODS[name]
    style = {"color": method.colour, "linestyle": method.dashes, "label": name} | style
    axes.plot([row[x] for row in own], [row[y] for row in own], **style)


def table_figure(title: str, header: Sequence[str], cells: Sequence[Sequence[str]]) -> Figure:
    widths = [max(map(len, column)) + 3 for column in zip(header, *cells, strict=True)]
    size = (0.075 * sum(widths), 0.27 * len(cells) + 0.7)
    figure = import_extra("matplotlib.figure", "paper").Figure(figsize=size, layout="constrained")
    axes = figure.subplots()
    axes.set_axis_off()
    axes.set_title(title, fontsize=10)
    table = axes.table(cells, colLabels=header, colWidths=widths, cellLoc="center", bbox=(0, 0, 1, 1))
    table.auto_set_font_size(False)
    table.set_fontsize(9)
    for (row, _), cell in table.get_celld().items():
        cell.set(edgecolor="#cccccc", facecolor="white" if row else "#eeeeee")
    return figure


def save(out: Path, name: str, rows: Sequence[Row], figure: Figure) -> None:
    text, image = io.StringIO(), io.BytesIO()
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    write_atomically(out / f"{name}.csv", text.getvalue())
    figure.savefig(image, format="png", dpi=100)
    write_atomically(out / f"{name}.png", image.getvalue())
    print(f"  wrote {out / name}.png and .csv", flush=True)
