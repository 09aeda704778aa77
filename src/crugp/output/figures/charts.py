"""What the charts that are not maps have in common."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from crugp.output.figures.labels import METHODS
from crugp.output.figures.style import COLOURS, DASHES, PAGE_WIDTH


def new_chart(height: float, width: float = PAGE_WIDTH) -> Figure:
    """Return an empty figure of this size in inches, whose panels make room for their labels."""
    return Figure(figsize=(width, height), layout="constrained")


def line_of(method: str) -> dict[str, Any]:
    """Return the keywords of `Axes.plot` that give a method the line it has in every chart."""
    dashed = DASHES[method] != "-"
    return {
        "color": COLOURS[method],
        "linestyle": DASHES[method],
        "label": METHODS[method],
        "zorder": 2.5 if dashed else 2,
    }


def place_in_row(slot: int, slots: int) -> float:
    """Return how far from the middle of an area's row one of several things in it lies.

    Together they take the middle 70% of the row.
    """
    return (slot - (slots - 1) / 2) * 0.7 / slots


def draw_intervals(axes: Axes, by_area: xr.Dataset, slots: int) -> None:
    """Draw each method's `estimate`, `lower` and `upper` in a row for each area.

    The methods take the first of each row's `slots`.
    """
    rows = np.arange(by_area.sizes["area"])
    dot: dict[str, Any] = {"linestyle": "none", "marker": "o", "ms": 4}
    for slot, method in enumerate(by_area["method"].values):
        found = by_area.sel({"method": method})
        heights = rows + place_in_row(slot, slots)
        axes.hlines(heights, found["lower"], found["upper"], color=COLOURS[method])
        axes.plot(found["estimate"], heights, **line_of(method) | dot)


def area_rows(axes: Axes, names: list[str]) -> None:
    """Name a row for each area, from the top down, and shade every other one."""
    rows = np.arange(len(names))
    for row in rows[1::2]:
        axes.axhspan(row - 0.5, row + 0.5, color="#f3f3f3", zorder=0)
    axes.set_yticks(rows, names)
    axes.tick_params(axis="y", length=0)
    axes.set_ylim(len(rows) - 0.5, -0.5)


def add_legend(figure: Figure, columns: int = 5) -> None:
    """Add one legend under all the panels, with each of their labels once."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, names = axes.get_legend_handles_labels()
        entries.update(zip(names, handles, strict=True))
    if entries:
        figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=columns)
