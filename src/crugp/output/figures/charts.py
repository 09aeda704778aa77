"""What the charts that are not maps have in common."""

from typing import Any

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


def add_legend(figure: Figure, columns: int = 5) -> None:
    """Add one legend under all the panels, with each of their labels once."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, names = axes.get_legend_handles_labels()
        entries.update(zip(names, handles, strict=True))
    if entries:
        figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=columns)
