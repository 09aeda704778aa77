"""Set map panels on a page, each with its title and colour bar.

Maps have a fixed shape, so the page is laid out in inches from the top and ends where they do.
"""

from dataclasses import dataclass
from string import ascii_lowercase
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from crugp.output.figures.basemap import Basemap
from crugp.output.figures.footprints import Places
from crugp.output.figures.scales import Scale
from crugp.output.figures.style import MUTED, PAGE_WIDTH

# All in inches, and each just enough for its text at the style's sizes.
_LINE = 0.17  # of the heading or the footnote
_SIDE = 0.52  # beside a map, for the names of parallels
_ABOVE = 0.42  # above a map, for its title and the names of meridians
_BAR_GAP = 0.25  # between a map and its colour bar, for the names of meridians
_BAR = 0.09  # the height of a colour bar
_BELOW_BAR = 0.46  # for its ticks and its label
# The heights of a map, in inches, that leave a figure of one row or of two room for its caption.
_TALLEST_ALONE = 4.6
_TALLEST_SHARED = 3.3

# By the number of panels: the aspect above which maps side by side would be too low to read.
_STACKED_ABOVE = {2: 1.8, 3: 2.6}
_MOST_MARKS = 3000  # more dots than this would hide the field


@dataclass(frozen=True)
class Panel:
    """One map: a value at each of some places, on a colour scale."""

    title: str
    places: Places
    values: np.ndarray
    scale: Scale
    bar_label: str
    marks: np.ndarray | None = None  # the longitudes and latitudes of dots, shaped (2, n)
    hatched: np.ndarray | None = None  # whether each place is hatched
    note: str = ""  # for the foot of the page

    @property
    def is_marked(self) -> bool:
        """Whether there are dots, and few enough to draw."""
        return self.marks is not None and 0 < self.marks.shape[1] <= _MOST_MARKS


class _Slot(NamedTuple):
    """Where a map or a colour bar lies, in inches from the page's lower left corner."""

    middle: float
    bottom: float
    width: float
    height: float

    def axes_in(self, figure: Figure, label: str) -> Axes:
        """Add axes that fill the slot."""
        across, up = figure.get_size_inches()
        left = self.middle - self.width / 2
        shares = left / across, self.bottom / up, self.width / across, self.height / up
        return figure.add_axes(shares, label=label)


def compose(
    basemap: Basemap, heading: str, panels: list[Panel], marked: str = "the data"
) -> Figure:
    """Return a page of one panel alone, two side by side, or one above two.

    Wide maps are stacked instead. `marked` says in the footnote what any dots stand for.
    """
    rows = _rows(panels, basemap.aspect)
    tallest = _TALLEST_ALONE if len(rows) == 1 else _TALLEST_SHARED
    heights = [min(tallest, (PAGE_WIDTH / len(row) - 2 * _SIDE) / basemap.aspect) for row in rows]
    trim = _ABOVE + _BAR_GAP + _BAR + _BELOW_BAR
    head = 0.1 + _LINE * len(heading.splitlines())
    note = _footnote(panels, marked)

    top = sum(heights) + trim * len(rows) + (_LINE if note else 0.05)
    figure = Figure(figsize=(PAGE_WIDTH, top + head))
    figure.suptitle(heading, y=1 - 0.08 / figure.get_figheight())
    figure.text(0.5, 0.05 / figure.get_figheight(), note, ha="center", size=6.5, color=MUTED)
    letters = iter(ascii_lowercase)
    for row, height in zip(rows, heights, strict=True):
        for column, panel in enumerate(row):
            slot = _Slot(
                middle=PAGE_WIDTH * (column + 0.5) / len(row),
                bottom=top - _ABOVE - height,
                width=height * basemap.aspect,
                height=height,
            )
            title = f"({next(letters)}) {panel.title}" if len(panels) > 1 else panel.title
            _draw_panel(figure, basemap, panel, title, slot)
        top -= height + trim
    return figure


def _rows(panels: list[Panel], aspect: float) -> list[list[Panel]]:
    """Share out the panels between rows, for maps that are `aspect` times as wide as high."""
    if aspect > _STACKED_ABOVE.get(len(panels), 0):
        return [[panel] for panel in panels]
    return [panels] if len(panels) < 3 else [panels[:1], panels[1:]]


def _draw_panel(figure: Figure, basemap: Basemap, panel: Panel, title: str, slot: _Slot) -> None:
    """Draw a map in its slot, with its title above and its colour bar below."""
    axes = slot.axes_in(figure, label="map")
    colours = ScalarMappable(Normalize(panel.scale.low, panel.scale.high), panel.scale.colours)
    basemap.draw(axes, panel.places, panel.values, colours)
    if panel.marks is not None and panel.is_marked:
        basemap.mark(axes, *panel.marks)
    if panel.hatched is not None and panel.hatched.any():
        basemap.hatch(axes, panel.places, panel.hatched)
    has_names_on_top = basemap.is_cap or basemap.region.centre.lat < 0
    axes.set_title(title, loc="center", y=1, pad=15 if has_names_on_top else 7)
    if remark := _remark(panel.values):
        backing = {"fc": "white", "lw": 0}
        axes.text(0.5, 0.5, remark, transform=axes.transAxes, ha="center", bbox=backing, zorder=6)

    bar_slot = _Slot(
        middle=slot.middle,
        bottom=slot.bottom - _BAR_GAP - _BAR,
        width=float(np.clip(0.8 * slot.width, 2.3, 3.2)),
        height=_BAR,
    )
    bar = figure.colorbar(
        colours,
        cax=bar_slot.axes_in(figure, label="bar"),
        orientation="horizontal",
        extend=panel.scale.arrows(panel.values),
        ticks=MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]),
    )
    bar.set_label(panel.bar_label, size=7.5, labelpad=2)


def _remark(values: np.ndarray) -> str:
    """Return the words to write across a map that would otherwise look broken, if it would."""
    finite = values[np.isfinite(values)]
    if not finite.size:
        return "No values"
    return "" if finite.any() else "Zero everywhere"


def _footnote(panels: list[Panel], marked: str) -> str:
    """Return the line that explains the dots, the grey, and whatever the panels note."""
    notes = []
    if any(panel.is_marked for panel in panels):
        notes.append(f"Dots mark {marked}.")
    if any(np.isnan(panel.values).any() for panel in panels):
        notes.append("Grey: no value.")
    notes += [panel.note for panel in panels if panel.note]
    return " ".join(notes)
