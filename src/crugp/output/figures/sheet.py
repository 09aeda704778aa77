"""Set map panels on a page, each with its title and colour bar.

Maps have a fixed shape, so the page is laid out in inches from the top and ends where they do.
"""

from dataclasses import dataclass
from string import ascii_lowercase

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from crugp.output.figures.basemap import Basemap
from crugp.output.figures.footprints import Places
from crugp.output.figures.scales import Scale
from crugp.output.figures.style import MUTED, PAGE_WIDTH

# All in inches.
_LINE = 0.17
_SIDE = 0.52  # beside a map, for the names of parallels
_ABOVE = 0.42  # for a title and the names of meridians
_BAR_GAP, _BAR, _BELOW_BAR = 0.25, 0.09, 0.46
_TALLEST_ALONE, _TALLEST_SHARED = 4.6, 3.3

# Wide maps are stacked, not set side by side: the aspect at which, by number of panels.
_STACKED_ABOVE = {2: 1.8, 3: 2.6}
_MOST_MARKS = 3000  # more dots than this would hide the field


@dataclass(frozen=True)
class Panel:
    title: str
    places: Places
    values: np.ndarray
    scale: Scale
    bar_label: str
    marks: np.ndarray | None = None  # longitudes and latitudes of the data
    note: str = ""

    @property
    def is_marked(self) -> bool:
        return self.marks is not None and 0 < self.marks.shape[1] <= _MOST_MARKS


def compose(
    basemap: Basemap, heading: str, panels: list[Panel], marked: str = "the data"
) -> Figure:
    """One panel alone, two side by side, or one above two."""
    if basemap.aspect > _STACKED_ABOVE.get(len(panels), 0):
        rows = [[panel] for panel in panels]
    else:
        rows = [panels] if len(panels) < 3 else [panels[:1], panels[1:]]
    tallest = _TALLEST_ALONE if len(rows) == 1 else _TALLEST_SHARED
    heights = [min(tallest, (PAGE_WIDTH / len(row) - 2 * _SIDE) / basemap.aspect) for row in rows]
    trim = _ABOVE + _BAR_GAP + _BAR + _BELOW_BAR
    head = 0.1 + _LINE * len(heading.splitlines())
    note = _note(panels, marked)

    top = sum(heights) + trim * len(rows) + (_LINE if note else 0.05)
    figure = Figure(figsize=(PAGE_WIDTH, top + head))
    figure.suptitle(heading, y=1 - 0.08 / figure.get_figheight())
    figure.text(0.5, 0.05 / figure.get_figheight(), note, ha="center", size=6.5, color=MUTED)
    letters = iter([f"({c}) " for c in ascii_lowercase] if len(panels) > 1 else [""])
    for row, height in zip(rows, heights, strict=True):
        for column, panel in enumerate(row):
            middle = PAGE_WIDTH * (column + 0.5) / len(row)
            _draw_panel(figure, basemap, panel, next(letters), middle, top, height)
        top -= height + trim
    return figure


def _draw_panel(
    figure: Figure,
    basemap: Basemap,
    panel: Panel,
    letter: str,
    middle: float,
    top: float,
    height: float,
) -> None:
    def box(bottom: float, width: float, height: float) -> tuple[float, float, float, float]:
        across, up = figure.get_size_inches()
        return (middle - width / 2) / across, bottom / up, width / across, height / up

    bottom, width = top - _ABOVE - height, height * basemap.aspect
    axes = figure.add_axes(box(bottom, width, height), label="map")
    colours = ScalarMappable(Normalize(panel.scale.low, panel.scale.high), panel.scale.colours)
    basemap.draw(axes, panel.places, panel.values, colours)
    if panel.marks is not None and panel.is_marked:
        basemap.mark(axes, *panel.marks)
    names_on_top = basemap.is_cap or basemap.region.centre[1] < 0
    axes.set_title(letter + panel.title, loc="center", y=1, pad=15 if names_on_top else 7)
    if remark := _remark(panel.values):
        backing = {"fc": "white", "lw": 0}
        axes.text(0.5, 0.5, remark, transform=axes.transAxes, ha="center", bbox=backing, zorder=6)

    bar_width = float(np.clip(0.8 * width, 2.3, 3.2))
    bar_axes = figure.add_axes(box(bottom - _BAR_GAP - _BAR, bar_width, _BAR), label="bar")
    bar = figure.colorbar(
        colours,
        cax=bar_axes,
        orientation="horizontal",
        extend=panel.scale.arrows(panel.values),
        ticks=MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]),
    )
    bar.set_label(panel.bar_label, size=7.5, labelpad=2)


def _remark(values: np.ndarray) -> str:
    """Explain a map that would otherwise look broken."""
    finite = values[np.isfinite(values)]
    if not finite.size:
        return "No values"
    return "" if finite.any() else "Zero everywhere"


def _note(panels: list[Panel], marked: str) -> str:
    notes = []
    if any(panel.is_marked for panel in panels):
        notes.append(f"Dots mark {marked}.")
    if any(np.isnan(panel.values).any() for panel in panels):
        notes.append("Grey: no value.")
    return " ".join(notes + [panel.note for panel in panels if panel.note])
