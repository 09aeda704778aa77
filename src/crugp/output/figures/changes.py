"""The figures of trends and differences: a page of maps for each, and a chart of the areas'."""

import math
from collections.abc import Callable
from functools import partial

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from crugp.output.change_words import change_title
from crugp.output.figures import labels, scales
from crugp.output.figures.charts import add_legend, area_rows, draw_intervals, new_chart
from crugp.output.figures.maps import Atlas
from crugp.output.figures.results import Results
from crugp.output.figures.sheet import Panel, compose
from crugp.output.figures.style import INK, MUTED

_MAP_PREFIX = "change_"


def map_name(position: int) -> str:
    """Return the name of the figure of the change at this position, as `change_1` for the first."""
    return f"{_MAP_PREFIX}{position + 1}"


def map_builders(atlas: Atlas) -> dict[str, Callable[[], Figure | None]]:
    """Return what builds the maps of each change, by the figure's name.

    The further figures that an earlier run left have a builder that gives None, which removes them.
    """
    results = atlas.results
    earlier = (results.folder / "figures").glob(f"{_MAP_PREFIX}*")
    numbered = (path.stem for path in earlier if path.stem.removeprefix(_MAP_PREFIX).isdecimal())
    found: dict[str, Callable[[], Figure | None]] = dict.fromkeys(numbered, lambda: None)
    if results.change_maps is not None:
        for position in range(results.change_maps.sizes["change"]):
            change = results.change_maps.isel(change=position)
            found[map_name(position)] = partial(_change_map, atlas, change)
    return found


def area_changes(results: Results) -> Figure | None:
    """Chart each area's changes with their intervals, in a panel for each change."""
    changes = results.area_changes
    if changes is None:
        return None
    count = changes.sizes["change"]
    columns = min(count, 2)
    rows = math.ceil(count / columns)
    panel_height = 0.75 + changes.sizes["area"] * (0.16 + 0.09 * changes.sizes["method"])
    figure = new_chart(height=0.75 + rows * panel_height)
    grid = figure.add_gridspec(rows, columns)
    names = [labels.literal(title, width=30) for title in results.area_titles(changes)]
    for position in range(count):
        row, column = divmod(position, columns)
        axes = figure.add_subplot(grid[row, column])
        _draw_areas(axes, changes.isel(change=position), labels.level_of(results.described))
        area_rows(axes, names)
        axes.tick_params(labelleft=column == 0)
    add_legend(figure)
    subject = f"{results.quantity}: changes in area means"
    figure.suptitle(labels.heading(results.observations, subject, ""))
    return figure


def _draw_areas(axes: Axes, change: xr.Dataset, level: str) -> None:
    """Draw each method's estimate and interval of one change in each area, beside a line at 0."""
    draw_intervals(axes, change, slots=change.sizes["method"])
    axes.axvline(0, color=INK, linewidth=0.6, zorder=1)
    axes.grid(axis="x", color=MUTED, linewidth=0.25, alpha=0.4)
    axes.set_title(change_title(change["change_name"].item()))
    units = labels.typeset(change["change_units"].item())
    axes.set_xlabel(labels.with_units(f"Change and {level} interval", units, width=60))


def _change_map(atlas: Atlas, change: xr.Dataset) -> Figure:
    """Map one change, hatched where its interval includes zero, and its standard deviation."""
    results = atlas.results
    estimate, sd, lower, upper = (
        change[name].values.ravel() for name in ("estimate", "sd", "lower", "upper")
    )
    is_unsure = (lower <= 0) & (upper >= 0)
    level = labels.level_of(results.described)
    note = (
        f"Hatched: the {level} interval includes zero, so the gaps and errors leave the sign open."
    )
    units = labels.typeset(change["change_units"].item())
    kind = labels.capitalised(change["change_kind"].item())
    field = Panel(
        title=f"{labels.METHODS[results.leading_method]} estimate",
        places=atlas.targets,
        values=estimate,
        scale=scales.for_field(estimate, is_anomaly=True),
        bar_label=labels.with_units(kind, units),
        hatched=is_unsure,
        note=note if is_unsure.any() else f"No {level} interval includes zero.",
    )
    spread = Panel(
        title="Uncertainty from gaps and errors",
        places=atlas.targets,
        values=sd,
        scale=scales.for_spread(sd),
        bar_label=labels.with_units("Standard deviation", units),
    )
    when = change_title(change["change_name"].item()).replace("Trend", "trend")
    heading = labels.heading(results.observations, results.quantity, when)
    return compose(atlas.basemap, heading, [field, spread])
