"""The rows of the report's tables."""

import json
from typing import Any

import numpy as np
import pandas as pd

from crugp.output.figures import labels
from crugp.output.figures.results import NOT_CONVERGED, Results, is_filled, leading
from crugp.output.report.digits import decimal_places

_LONGEST_SETTING = 300  # characters


def counts(results: Results) -> str:
    """How many values a step has: one number, or the range over a series."""
    if not results.fits:
        return ""
    counts = results.fits[results.leading_method]["n_observations"]
    least, most = int(counts.min()), int(counts.max())
    return f"{most:,}" if least == most else f"{least:,} to {most:,}"


def zones(results: Results) -> list[dict[str, Any]]:
    """The leading method's scores in each zone, over all seasons."""
    table = results.zone_scores()
    if table.empty:
        return []
    table = table[(table["season"] == "all") & (table["zone"] != "all")]
    return [
        row
        for _, rows in table.groupby("scheme", sort=False)
        for row in rows[rows["method"] == leading(rows["method"])].to_dict("records")
    ]


def parameters(results: Results) -> list[dict[str, Any]]:
    """A row a method and parameter, however many periods were fitted."""
    table = results.table("parameters")
    if table.empty:
        return []
    rows = []
    fitted = table.dropna(subset="estimate")
    for (method, parameter), fits in fitted.groupby(["method", "parameter"], sort=False):
        values = fits["estimate"].to_numpy()
        values = labels.unwrapped(values, values) if parameter == labels.ANGLE else values
        low, median, high = np.quantile(values, [0.05, 0.5, 0.95])
        rows.append(
            {
                "method": method,
                "parameter": labels.parameter_title(parameter, results.fits[method]),
                "units": fits["units"].iloc[0],
                "fits": len(fits),
                "estimate": median,
                "low": low,
                "high": high,
                "se": fits["se"].iloc[0],
                "fixed": _is_true(fits["fixed"]).all(),
                "on_boundary": _is_true(fits["on_boundary"]).sum(),
            }
        )
    return rows


def _is_true(column: pd.Series) -> pd.Series:
    return column.astype(str).str.lower() == "true"


def samplers(results: Results) -> list[dict[str, Any]]:
    """The worst diagnostics of each sampler over the steps."""
    return [
        {
            "method": method,
            "rhat": float(fit["rhat_max"].max()),
            "ess": float(fit["ess_min"].min()),
            "divergences": int(fit["divergences"].where(is_filled(fit)).sum()),
            "unconverged": int((fit["status"] == NOT_CONVERGED).sum()),
        }
        for method, fit in results.fits.items()
        if "rhat_max" in fit and is_filled(fit).any()
    ]


def area_means(results: Results) -> list[dict[str, Any]]:
    """Each area at the step that the maps show."""
    means = results.area_means()
    if means is None:
        return []
    areas = (means.isel(time=results.step, area=i) for i in range(means.sizes["area"]))
    return [
        {
            "name": name,
            "plain": float(area["observed_mean"]),
            "coverage": float(area["coverage"]),
            "places": decimal_places(float((area["upper"] - area["lower"]).max())),
            "methods": area[["estimate", "lower", "upper"]].to_dataframe().to_dict("index"),
        }
        for name, area in zip(results.area_titles(means), areas, strict=True)
    ]


def settings(results: Results) -> dict[str, str]:
    """The settings that have a value, as a user would type them."""
    shown = {}
    for key, value in labels.settings_of(results.described).items():
        if value not in (None, [], {}):
            text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
            shown[key] = text if len(text) <= _LONGEST_SETTING else text[:_LONGEST_SETTING] + "…"
    return shown
