"""Where and when intervals hold: a chart of zones and seasons, and a map."""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from crugp.config.analysis import leading
from crugp.output.figures import labels, scales
from crugp.output.figures.charts import new_chart
from crugp.output.figures.footprints import GridFootprint
from crugp.output.figures.labels import METHODS, SCHEMES
from crugp.output.figures.maps import Atlas
from crugp.output.figures.results import Results
from crugp.output.figures.sheet import Panel, compose
from crugp.output.figures.style import INK, MUTED, PAGE_WIDTH
from crugp.output.findings import TOO_NARROW, TOO_WIDE

_MARKS = {TOO_NARROW: " ▼", TOO_WIDE: " ▲"}
_MOST_MAPS = 2  # as many as fit side by side
# With more columns than this, a cell is too narrow to hold its count of values too.
_MOST_COLUMNS_WITH_COUNTS = 4
# The share of the colour scale, from its low end, that is too dark for dark text.
_DARK_SHARE = 0.35


def by_zone(results: Results) -> Figure | None:
    """Chart the coverage and the RMSE in each zone, with a panel for each scheme of testing.

    A panel's columns are the leading method's seasons or, if there are no seasons, the methods.
    """
    table = results.zone_scores()
    if table.empty:
        return None
    schemes = list(table.groupby("scheme", sort=False))
    yardstick = results.yardstick()
    if not yardstick.empty:  # The two hindcasts share the top row.
        *others, hindcast = schemes
        schemes = [hindcast, ("hindcast", yardstick), *others]
    columns = min(len(schemes), 2)
    rows = math.ceil(len(schemes) / columns)
    panel_height = 0.55 + 0.34 * table["zone"].nunique()
    figure = new_chart(height=0.7 + rows * panel_height, width=PAGE_WIDTH if columns > 1 else 4.8)
    for number, (scheme, scores) in enumerate(schemes, start=1):
        title = _title(str(scheme), results)
        if (scores["season"] != "all").any():
            method = leading(scores["method"])
            title = f"{title}, {METHODS[method]}"
            scores = scores[scores["method"] == method]
            scores = scores.assign(column=scores["season"].replace("all", "All"))
        else:
            scores = scores.assign(column=scores["method"].map(METHODS))
        if scheme == "hindcast" and not yardstick.empty:
            title = f"{scores['covariance'].iloc[0].capitalize()} covariance\n{title}"
        axes = figure.add_subplot(rows, columns, number, title=title)
        _draw_scores(axes, scores, _scale(results))
    subject = f"Coverage of {labels.level_of(results.described)} intervals"
    figure.suptitle(labels.heading(results.observations, subject, date=""))
    rmse = labels.with_units("RMSE", results.units)
    note = f"Small: the {rmse}, and any count in brackets. ▼ Clearly too narrow. ▲ Too wide."
    figure.supxlabel(note, size=6.5, color=MUTED)
    return figure


def coverage_map(atlas: Atlas) -> Figure | None:
    """Map the share of values inside their intervals, for the schemes most like real gaps."""
    results = atlas.results
    table = results.table("coverage_map")
    if table.empty:
        return None
    label = f"Values inside their {labels.level_of(results.described)} interval (%)"
    sternest_first = list(table.groupby("scheme", sort=False))[::-1]
    panels = []
    for scheme, tiles in sternest_first[:_MOST_MAPS]:
        method = leading(tiles["method"])
        grid, percentages = _on_a_grid(tiles[tiles["method"] == method])
        title = f"{_title(str(scheme), results)}, {METHODS[method]}"
        panels.append(Panel(title, grid, percentages, scale=_scale(results), bar_label=label))
    heading = labels.heading(results.observations, "Where the intervals hold", date="")
    return compose(atlas.basemap, heading, panels)


def _on_a_grid(tiles: pd.DataFrame) -> tuple[GridFootprint, np.ndarray]:
    """Return the grid of some rows of `coverage_map.csv`, and each cell's coverage in per cent."""
    lon, column = np.unique(tiles[["west", "east"]].to_numpy(float), axis=0, return_inverse=True)
    lat, row = np.unique(tiles[["south", "north"]].to_numpy(float), axis=0, return_inverse=True)
    percentages = np.full((len(lat), len(lon)), np.nan)
    percentages[row, column] = 100 * tiles["coverage"]
    return GridFootprint(lon, lat), percentages.ravel()


def _title(scheme: str, results: Results) -> str:
    """Name a scheme of testing, with the years that it tested."""
    if scheme != "hindcast":
        name = SCHEMES[scheme]
        return labels.literal(f"{name}: {results.period}" if results.period else name)
    row = results.table("hindcast").iloc[0]
    return f"Hindcast: {row['years']} as {row['coverage_years']}".replace("-", "–")


def _scale(results: Results) -> scales.Scale:
    """Return the colour scale of coverage, which is white at the analysis's own level."""
    return scales.for_coverage(labels.nominal_coverage(results.described))


def _draw_scores(axes: Axes, scores: pd.DataFrame, scale: scales.Scale) -> None:
    """Draw a coloured table of scores, with a row a zone and a column for each `column` value."""
    rows, zones = pd.factorize(scores["zone"])
    columns, headings = pd.factorize(scores["column"])
    percentages = np.full((len(zones), len(headings)), np.nan)
    percentages[rows, columns] = 100 * scores["coverage"]
    axes.pcolormesh(
        percentages,
        cmap=scale.colours,
        vmin=scale.low,
        vmax=scale.high,
        edgecolors="white",
        linewidth=1,
    )
    dark_below = scale.low + _DARK_SHARE * (scale.high - scale.low)
    for y, x, score in zip(rows, columns, scores.itertuples(), strict=True):
        percentage = percentages[y, x]
        ink = "white" if percentage < dark_below else INK
        style = {"ha": "center", "va": "center", "color": ink}
        decimals = 1 if 99.5 <= percentage < 100 else 0  # 100% would say that nothing was missed.
        coverage = f"{percentage:.{decimals}f}%{_MARKS.get(score.verdict, '')}"
        weight = "bold" if score.verdict else None
        axes.text(x + 0.5, y + 0.36, coverage, style, size=7, weight=weight)
        small = f"{score.rmse:#.3g}".rstrip(".")
        if len(headings) <= _MOST_COLUMNS_WITH_COUNTS:
            small += f"  ({score.n:,})"
        axes.text(x + 0.5, y + 0.76, small, style, size=5.5)
    axes.set_xticks(np.arange(len(headings)) + 0.5, headings)
    axes.set_yticks(np.arange(len(zones)) + 0.5, map(labels.zone_name, zones))
    axes.invert_yaxis()
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
