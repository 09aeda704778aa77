"""How far to trust the map, and what is wrong with it, in plain sentences."""

import re
from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from crugp.output.figures import labels
from crugp.output.figures.labels import METHODS
from crugp.output.figures.results import MISSING_STEPS, NOT_CONVERGED, Results, leading, values_at
from crugp.output.findings import coverage_findings
from crugp.output.report.digits import number, percent

_TESTS = {
    "held-out": "On {n} values that no fit saw",
    "leave-one-out": "With each of {n} values left out in turn",
    "blocks": "With whole blocks of values left out, which is more like a wide gap",
}
_SEASONS = {
    "DJF": "December–February",
    "MAM": "March–May",
    "JJA": "June–August",
    "SON": "September–November",
}
_WEAK = 0.25  # a constraint below which the data say little


def trust(results: Results) -> list[str]:
    """Paragraphs on the sternest test that was made, and on where the data say little."""
    if not results.fits:
        return []
    paragraphs = _hindcast(results) or _left_out(results)
    return [*(paragraphs or ["No values were left out to test this map."]), *_reach(results)]


def warnings(results: Results) -> list[tuple[list[str], str]]:
    """What is wrong, after the methods that it is wrong with."""
    level = labels.settings_of(results.described).get("level", 0.95)
    off = coverage_findings(results.zone_scores(), level, labels.is_learned(results.described))
    faults = [(method, _faults(fit, results)) for method, fit in results.fits.items()]
    methods_of = defaultdict(list)
    for method, text in (*faults, *((m, _spelled_out(text)) for m, text in off.items())):
        methods_of[text].append(method)
    return [(methods, text) for text, methods in methods_of.items() if text]


def _faults(fit: xr.Dataset, results: Results) -> str:
    status, sentences = fit["status"].values, []
    if unconverged := np.sum(status == NOT_CONVERGED):
        where = _in_steps(unconverged, results)
        sentences.append(f"The sampler has not converged{where}: do not rely on those results.")
    sentences += [
        f"No result{_in_steps(np.sum(status == code), results)}, because of {cause}."
        for code, cause in MISSING_STEPS.items()
        if code in status
    ]
    if detail := str(fit.attrs.get("warning", "")):
        detail = detail.removeprefix("Not converged: ") if unconverged else detail
        sentences.append(labels.capitalised(detail.replace(" ESS ", " effective sample size ")))
    return " ".join(sentences)


def _hindcast(results: Results) -> list[str]:
    table = _overall(results.hindcast())
    if table.empty:
        return []
    yardstick, level = _overall(results.yardstick()), labels.level_of(results.described)
    method = leading(table["method"])
    if len(yardstick):  # Like is compared with like, if both were run.
        method = next((m for m in yardstick["method"] if m in set(table["method"])), method)
    row = table[table["method"] == method].iloc[0]
    how = (
        f"That is from a hindcast{_of(method, results)}: {row['years'].replace('-', '–')} kept "
        f"only the places that had data in {row['coverage_years'].replace('-', '–')}, and the "
        f"{row['n']:,.0f} values that this hid were predicted."
    )
    if yardstick.empty or yardstick["n"].iloc[0] != row["n"]:
        return [f"In real gaps, {_scores(row, results)}. {how}"]
    plain = yardstick.iloc[0]
    before, after = (_amount(each["rmse"], results) for each in (plain, row))
    verb = "cuts" if row["rmse"] < plain["rmse"] else "raises"
    error = "the typical error in real gaps (the root-mean-square error, RMSE)"
    change = (
        f"leaves {error} at {after}"
        if before == after
        else f"{verb} {error} from {before} to {after}"
    )
    compared = (
        f"Learning the covariance {change}, against a stationary model, which has one covariance "
        f"for everywhere. The {level} intervals hold {percent(row['coverage'])} of the true "
        f"values, against {percent(plain['coverage'])}."
    )
    return [compared, how]


def _left_out(results: Results) -> list[str]:
    table = results.table("scores")
    if table.empty:
        return []
    table = table[table["method"] == (method := leading(table["method"]))].set_index("scheme")
    schemes = ["held-out"] if "held-out" in table.index else [s for s in _TESTS if s in table.index]
    sentences: list[str] = []
    for scheme in schemes:
        row = table.loc[scheme]
        test = _TESTS[scheme].format(n=f"{row['n']:,.0f}") + _of(method, results)
        sentences.append(f"{test}, {_scores(row, results, is_first=not sentences)}.")
    if "held-out" not in schemes and labels.is_learned(results.described):
        sentences.append(
            "The covariance may have been learned from those values, which flatters these scores; "
            "a `hindcast` does not."
        )
    return [" ".join(sentences)]


def _reach(results: Results) -> list[str]:
    fit = results.described
    if "constraint" not in fit:
        return []
    constraint = values_at(fit["constraint"], results.step)
    mapped = np.isfinite(values_at(fit["estimate"], results.step))
    if not (weak := np.sum(constraint[mapped] < _WEAK)):
        return []
    when = f"In {results.date}, the" if results.steps > 1 else "The"
    places = "points" if "point" in fit.dims else "cells"
    return [
        f"{when} data say little about {weak:,} of the {mapped.sum():,} {places}: they remove "
        f"under {_WEAK:.0%} of the variance there, so the estimate stays near the mean."
    ]


def _scores(row: Any, results: Results, *, is_first: bool = True) -> str:
    error = "the typical error" + " (the root-mean-square error, RMSE)" * is_first
    return (
        f"{error} is {_amount(row['rmse'], results)}, and the "
        f"{labels.level_of(results.described)} intervals hold {percent(row['coverage'])} of the "
        "true values"
    )


def _overall(table: pd.DataFrame) -> pd.DataFrame:
    return table if table.empty else table.query("zone == 'all' and season == 'all'")


def _of(method: str, results: Results) -> str:
    """Names a method that is not the one mapped."""
    is_mapped = method == results.leading_method
    return "" if is_mapped else f" by {METHODS[method]} ({labels.MEANINGS[method]})"


def _amount(value: float, results: Results) -> str:
    # Backticks would mark code.
    return f"{number(value)}\N{NBSP}{results.units.replace('`', 'ˋ')}".strip()


def _spelled_out(finding: str) -> str:
    finding = re.sub("|".join(_SEASONS), lambda season: _SEASONS[season[0]], finding)
    return labels.with_degrees(finding)


def _in_steps(count: int, results: Results) -> str:
    return f" in {count:,} of {results.steps:,} steps" if results.steps > 1 else ""
