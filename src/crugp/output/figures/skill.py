"""Charts that test the model against the data: calibration and the variogram."""

from collections.abc import Collection

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from crugp.output.figures import labels
from crugp.output.figures.charts import add_legend, line_of, new_chart
from crugp.output.figures.results import Results
from crugp.output.figures.style import INK, MUTED
from crugp.output.findings import miss_finding

# More notes on far misses than this would dwarf the chart. The report has them all.
_MOST_NOTES = 4
# The room that the notes take at their size of 6.5 points.
_LETTERS_AN_INCH = 19
_INCHES_A_LINE = 0.12


def calibration(results: Results) -> Figure | None:
    """Chart how often central intervals held the value left out, against how often they should."""
    table = results.table("calibration")
    if table.empty:
        return None
    schemes = table.groupby("scheme", sort=False)
    figure = new_chart(height=3.0, width=max(3.6, 2.4 * len(schemes)))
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
    _explain_misses(figure, results, schemes.groups)
    return figure


def _explain_misses(figure: Figure, results: Results, schemes: Collection[object]) -> None:
    """Say above the chart why any log score of these schemes is absurd.

    A figure travels without the report, so it must say so itself.
    """
    width, height = figure.get_size_inches()
    notes = [
        labels.literal(miss_finding(row), width=int(_LETTERS_AN_INCH * width), lines=6)
        for row in results.table("far_misses").itertuples()
        if row.scheme in schemes
    ]
    if not notes:
        return
    text = "\n".join(notes[:_MOST_NOTES])
    room = _INCHES_A_LINE * len(text.splitlines()) + 0.08
    figure.set_figheight(height + room)
    figure.text(0.01, 1 - 0.05 / height, text, va="top", size=6.5, color=MUTED)
    figure.set_layout_engine("constrained", rect=(0, 0, 1, 1 - room / (height + room)))


def variogram(results: Results) -> Figure | None:
    """Chart half the mean squared difference of pairs of values by distance, against each model."""
    table = results.table("variogram")
    if table.empty:
        return None
    figure = new_chart(height=3.4, width=5.2)
    axes = figure.subplots()
    distance = table["distance_km"]
    areas = 4 + 36 * table["pairs"] / np.maximum(table["pairs"].max(), 1)
    label = "Empirical (larger for more pairs)"
    axes.scatter(distance, table["empirical"], s=areas, c=INK, linewidths=0, label=label, zorder=3)
    for method in results.fits:
        if method in table:
            axes.plot(distance, table[method], **line_of(method))
    quantity = f"Semivariance{labels.of_transformed(results.described)}"
    axes.set_ylabel(labels.with_units(quantity, _variance_units(results)))
    axes.set(xlabel="Distance (km)", xlim=(0, None), ylim=(0, 1.05 * axes.get_ylim()[1]))
    kind = "learned" if labels.is_learned(results.described) else "fitted"
    axes.set_title(f"Empirical and {kind} variograms")
    add_legend(figure, columns=3)
    return figure


def _variance_units(results: Results) -> str:
    """Return the typeset units of a variance of the values, after any transform."""
    units = results.units
    transform = labels.settings_of(results.described).get("transform", "none")
    if transform == "log" or not units:
        return ""
    if transform == "sqrt":
        return units
    return f"{units}²" if units.lstrip("°").isalpha() else f"({units})²"
