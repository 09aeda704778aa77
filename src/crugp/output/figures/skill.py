"""Charts that test the model against the data: calibration and the variogram."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from crugp.output.figures import labels
from crugp.output.figures.charts import add_legend, line_of, new_chart
from crugp.output.figures.results import Results
from crugp.output.figures.style import INK, MUTED
from crugp.output.findings import miss_finding

_MOST_NOTES = 4


def calibration(results: Results) -> Figure | None:
    """How often central intervals held the value left out, against how often they should."""
    table = results.table("calibration")
    if table.empty:
        return None
    schemes = table.groupby("scheme", sort=False)
    figure = new_chart(3.0, width=max(3.6, 2.4 * len(schemes)))
    panels = figure.subplots(1, len(schemes), sharey=True, squeeze=False)[0]
    for axes, (scheme, rows) in zip(panels, schemes, strict=True):
        axes.plot([0, 1], [0, 1], color=MUTED, linewidth=0.6, linestyle=":", label="Ideal")
        for method, curve in rows.groupby("method", sort=False):
            axes.plot(curve["nominal"], curve["actual"], clip_on=False, **line_of(method))
        axes.set_title(labels.literal(labels.SCHEMES.get(scheme, scheme)))
        axes.set(xlim=(0, 1), ylim=(0, 1), xlabel="Nominal coverage")
        axes.xaxis.set_major_formatter(PercentFormatter(1))
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    panels[0].set_ylabel("Actual coverage")
    add_legend(figure, columns=5 if len(schemes) > 1 else 3)
    explain_misses(figure, results, list(schemes.groups))
    return figure


def explain_misses(figure: Figure, results: Results, schemes: list[object]) -> None:
    """A figure travels without the report, so it says itself why a log score is absurd."""
    rows = results.table("far_misses").itertuples()
    width, height = figure.get_size_inches()
    notes = [
        labels.literal(miss_finding(r), int(19 * width), 6) for r in rows if r.scheme in schemes
    ]
    if text := "\n".join(notes[:_MOST_NOTES]):
        room = 0.12 * len(text.splitlines()) + 0.08
        figure.set_figheight(height + room)
        share = room / (height + room)
        figure.text(0.01, 1 - 0.05 / height, text, va="top", size=6.5, color=MUTED)
        figure.set_layout_engine("constrained", rect=(0, 0, 1, 1 - share))


def variogram(results: Results) -> Figure | None:
    table = results.table("variogram")
    if table.empty:
        return None
    figure = new_chart(3.4, width=5.2)
    axes = figure.subplots()
    distance = table["distance_km"]
    areas = 4 + 36 * table["pairs"] / np.maximum(table["pairs"].max(), 1)
    label = "Empirical (larger for more pairs)"
    axes.scatter(distance, table["empirical"], areas, INK, linewidths=0, label=label, zorder=3)
    for method in results.fits:
        if method in table:
            axes.plot(distance, table[method], **line_of(method))
    squared = f"{results.units}²" if results.units.lstrip("°").isalpha() else f"({results.units})²"
    kind = "learned" if labels.is_learned(results.described) else "fitted"
    transform = labels.settings_of(results.described).get("transform", "none")
    units = {"sqrt": results.units, "log": ""}.get(transform, squared if results.units else "")
    axes.set_ylabel(
        labels.with_units(f"Semivariance{labels.of_transformed(results.described)}", units)
    )
    axes.set(xlabel="Distance (km)", xlim=(0, None), ylim=(0, 1.05 * axes.get_ylim()[1]))
    axes.set_title(f"Empirical and {kind} variograms")
    add_legend(figure, columns=3)
    return figure
