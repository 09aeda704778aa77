"""The rows of the report's tables."""

import json
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from crugp.config.analysis import leading
from crugp.output.decimals import decimal_places
from crugp.output.figures import labels
from crugp.output.figures.results import NOT_CONVERGED, Results, is_filled

# In characters: a few lines of the page. A long list of boxes would otherwise fill screens.
_LONGEST_SETTING = 300


def counts(results: Results) -> str:
    """Say how many values a step has: one number, or the range over a series."""
    if not results.fits:
        return ""
    at_each_step = results.described["n_observations"].values
    least = int(at_each_step.min())
    most = int(at_each_step.max())
    return f"{most:,}" if least == most else f"{least:,} to {most:,}"


def zones(results: Results) -> list[dict[str, Any]]:
    """Return the leading method's scores in each zone, over all seasons, scheme by scheme."""
    table = results.zone_scores()
    if table.empty:
        return []
    table = table[(table["season"] == "all") & (table["zone"] != "all")]
    rows = []
    for _, scores in table.groupby("scheme", sort=False):
        is_leading = scores["method"] == leading(scores["method"])
        rows += scores[is_leading].to_dict("records")
    return rows


def parameters(results: Results) -> list[dict[str, Any]]:
    """Return a row for each method and parameter, however many periods were fitted.

    `estimate` is the median over the periods, and `low` and `high` hold the middle 90%. `se` is the
    standard error in the first, and `on_boundary` counts the fits that ended on a limit.
    """
    table = results.table("parameters")
    if table.empty:
        return []
    rows = []
    fitted = table.dropna(subset="estimate")
    for (method, parameter), fits in fitted.groupby(["method", "parameter"], sort=False):
        values = fits["estimate"].to_numpy()
        if parameter == labels.ANGLE:
            values = labels.unwrapped(values, near=values)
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
    """Read a column of flags, whether pandas took them for text or for booleans."""
    return column.astype(str).str.lower() == "true"


def samplers(results: Results) -> list[dict[str, Any]]:
    """Return a row for each method that sampled, with its worst diagnostics over the steps."""
    return [
        _sampler(method, fit)
        for method, fit in results.fits.items()
        if "rhat_max" in fit and is_filled(fit).any()
    ]


def _sampler(method: str, fit: xr.Dataset) -> dict[str, Any]:
    """Return one sampler's worst diagnostics, beside the limits that they are judged by."""
    # This brings in all of inference, which a report on kriging alone need not wait for.
    from crugp.inference.hmc.diagnostics import ESS_AT_LEAST, RHAT_BELOW

    return {
        "method": method,
        "rhat": float(fit["rhat_max"].max()),
        "rhat_below": RHAT_BELOW,
        "ess": float(fit["ess_min"].min()),
        "ess_at_least": ESS_AT_LEAST,
        "divergences": int(fit["divergences"].where(is_filled(fit)).sum()),
        "unconverged": int((fit["status"] == NOT_CONVERGED).sum()),
    }


def area_means(results: Results) -> list[dict[str, Any]]:
    """Return a row for each area, with every method's mean at the step that is first mapped."""
    means = results.area_means()
    if means is None:
        return []
    areas = (means.isel(time=results.step, area=index) for index in range(means.sizes["area"]))
    return [
        {
            "name": name,
            "plain": float(area["observed_mean"]),
            "coverage": float(area["coverage"]),
            "decimals": decimal_places(float((area["upper"] - area["lower"]).max())),
            "methods": area[["estimate", "lower", "upper"]].to_dataframe().to_dict("index"),
        }
        for name, area in zip(results.area_titles(means), areas, strict=True)
    ]


def settings(results: Results) -> dict[str, str]:
    """Return the settings that have a value, as a user would type them."""
    shown = {}
    # The maps of single steps do not record `changes`, on which they do not depend.
    fullest = results.described if results.change_maps is None else results.change_maps
    for key, value in labels.settings_of(fullest).items():
        if value not in (None, [], {}):
            text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
            shown[key] = text if len(text) <= _LONGEST_SETTING else text[:_LONGEST_SETTING] + "…"
    return shown
