"""Where and when intervals hold: a chart of zones and seasons, and a map."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from crugp.output.figures import labels, scales
from crugp.output.figures.charts import new_chart
from crugp.output.figures.footprints import GridFootprint
from crugp.output.figures.labels import METHODS, SCHEMES
from crugp.output.figures.maps import Atlas
from crugp.output.figures.results import Results, leading
from crugp.output.figures.sheet import Panel, compose
from crugp.output.figures.style import INK, MUTED, PAGE_WIDTH
from crugp.output.findings import TOO_NARROW, TOO_WIDE

_MARKS = {TOO_NARROW: " ▼", TOO_WIDE: " ▲"}
_MOST_MAPS = 2


def by_zone(results: Results) -> Figure | None:
    """A panel a scheme. Its columns are the leading method's seasons, or else the methods."""
    table = results.zone_scores()
    if table.empty:
        return None
    schemes, zones = list(table.groupby("scheme", sort=False)), table["zone"].nunique()
    if len(yardstick := results.yardstick()):  # The two hindcasts share the top row.
        schemes = [schemes[-1], ("hindcast", yardstick), *schemes[:-1]]
    columns = min(len(schemes), 2)
    rows = -(-len(schemes) // columns)
    figure = new_chart(0.7 + rows * (0.55 + 0.34 * zones), PAGE_WIDTH if columns > 1 else 4.8)
    for number, (scheme, scores) in enumerate(schemes, start=1):
        title = _title(str(scheme), results)
        if (scores["season"] != "all").any():
            method = leading(scores["method"])
            scores, title = scores[scores["method"] == method], f"{title}, {METHODS[method]}"
            scores = scores.assign(column=scores["season"].replace("all", "All"))
        else:
            scores = scores.assign(column=scores["method"].map(METHODS))
        if scheme == "hindcast" and len(yardstick):
            title = f"{scores['covariance'].iloc[0].capitalize()} covariance\n{title}"
        axes = figure.add_subplot(rows, columns, number, title=title)
        _draw_scores(axes, scores, _scale(results))
    rmse = labels.with_units("RMSE", results.units)
    subject = f"Coverage of {labels.level_of(results.described)} intervals"
    figure.suptitle(labels.heading(results.observations, subject, ""))
    note = f"Small: the {rmse}, and any count in brackets. ▼ Clearly too narrow. ▲ Too wide."
    figure.supxlabel(note, size=6.5, color=MUTED)
    return figure


def coverage_map(atlas: Atlas) -> Figure | None:
    """Of the schemes that are most like real gaps."""
    results, panels = atlas.results, []
    table = results.table("coverage_map")
    if table.empty:
        return None
    label = f"Values inside their {labels.level_of(results.described)} interval (%)"
    for scheme, tiles in list(table.groupby("scheme", sort=False))[::-1][:_MOST_MAPS]:
        tiles = tiles[tiles["method"] == (method := leading(tiles["method"]))]
        (lon, column), (lat, row) = (
            np.unique(tiles[edges].to_numpy(float), axis=0, return_inverse=True)
            for edges in (["west", "east"], ["south", "north"])
        )
        shares = np.full((len(lat), len(lon)), np.nan)
        shares[row, column] = 100 * tiles["coverage"]
        title = f"{_title(str(scheme), results)}, {METHODS[method]}"
        panels.append(Panel(title, GridFootprint(lon, lat), shares.ravel(), _scale(results), label))
    heading = labels.heading(results.observations, "Where the intervals hold", "")
    return compose(atlas.basemap, heading, panels)


def _title(scheme: str, results: Results) -> str:
    if scheme != "hindcast":
        return labels.literal(": ".join(filter(None, [SCHEMES[scheme], results.period])))
    tested, earlier = results.table("hindcast")[["years", "coverage_years"]].iloc[0]
    return f"Hindcast: {tested} as {earlier}".replace("-", "–")


def _scale(results: Results) -> scales.Scale:
    return scales.for_coverage(labels.settings_of(results.described).get("level", 0.95))


def _draw_scores(axes: Axes, scores: pd.DataFrame, scale: scales.Scale) -> None:
    (rows, zones), (columns, names) = (pd.factorize(scores[key]) for key in ("zone", "column"))
    shares = np.full((len(zones), len(names)), np.nan)
    shares[rows, columns] = 100 * scores["coverage"]
    look = {"cmap": scale.colours, "clim": (scale.low, scale.high), "edgecolors": "white"}
    axes.pcolormesh(shares, linewidth=1, **look)  # type: ignore[arg-type]
    for y, x, row in zip(rows, columns, scores.itertuples(), strict=True):
        ink = "white" if shares[y, x] < 0.65 * scale.low + 0.35 * scale.high else INK
        style = {"ha": "center", "va": "center", "color": ink}
        places = int(99.5 <= shares[y, x] < 100)  # 100% would say that nothing was missed.
        text = f"{shares[y, x]:.{places}f}%{_MARKS.get(row.verdict, '')}"
        axes.text(x + 0.5, y + 0.36, text, style, size=7, weight="bold" if row.verdict else None)
        below = f"{row.rmse:#.3g}".rstrip(".") + f"  ({row.n:,})" * (len(names) < 5)
        axes.text(x + 0.5, y + 0.76, below, style, size=5.5)
    axes.set_xticks(np.arange(len(names)) + 0.5, names)
    axes.set_yticks(np.arange(len(zones)) + 0.5, map(labels.zone_name, zones))
    axes.invert_yaxis()
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
