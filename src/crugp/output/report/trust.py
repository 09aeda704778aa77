"""How far to trust the map, and what is wrong with it, in plain sentences.

Text between backticks is set as code. Nothing here speaks of a single step of a series, as it
stays the same while the slider moves.
"""

import re
from collections import defaultdict
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from crugp.config.analysis import leading
from crugp.output.figures import labels
from crugp.output.figures.labels import METHODS
from crugp.output.figures.results import MISSING_STEPS, NOT_CONVERGED, Results
from crugp.output.findings import FAR_MISS, claims_certainty, coverage_findings, miss_finding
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
_OF_FALSE_CERTAINTY = (
    "The log score grows with the square of an error over its sd, so a few such values swamp all "
    "the others. RMSE and CRPS do not, and still compare the methods fairly. Do not rely on this "
    "method's intervals at the data's own positions. To mend them, give the `nugget` a value above "
    "0 in `parameters`, or use KALE or HMC with a `location_variance` above 0."
)


class Fault(NamedTuple):
    """A warning, and the methods that it is about."""

    methods: list[str]
    text: str


def trust(results: Results) -> list[str]:
    """Return paragraphs on the sternest test that was made, and on any far misses of the map."""
    if not results.fits:
        return []
    paragraphs = _hindcast(results) or _left_out(results)
    if not paragraphs:
        return ["No values were left out to test this map."]
    paragraphs += _removed_regions(results)
    if any(method == results.leading_method for method, _ in far_misses(results)):
        paragraphs.append(
            f"Some values were missed by over {FAR_MISS} standard deviations. The note marked † "
            "under the scores says where, and why."
        )
    return paragraphs


def warnings(results: Results) -> list[Fault]:
    """Return what is wrong with the methods' results. Methods with the same fault share it."""
    miscovered = coverage_findings(
        results.zone_scores(),
        level=labels.nominal_coverage(results.described),
        is_learned=labels.is_learned(results.described),
    )
    methods_of = defaultdict(list)
    for method, fit in results.fits.items():
        methods_of[_failed_steps(fit, results)].append(method)
    for method, finding in miscovered.items():
        methods_of[_spelled_out(finding)].append(method)
    return [Fault(methods, text) for text, methods in methods_of.items() if text]


def far_misses(results: Results) -> dict[tuple[str, str], str]:
    """Explain each absurd log score, by its method and its scheme of testing."""
    notes = {}
    is_mend_given = False
    for row in results.table("far_misses").itertuples():
        note = miss_finding(row)
        if claims_certainty(row) and not is_mend_given:
            note = f"{note} {_OF_FALSE_CERTAINTY}"
            is_mend_given = True
        notes[str(row.method), str(row.scheme)] = note
    return notes


def _failed_steps(fit: xr.Dataset, results: Results) -> str:
    """Say which of a method's steps did not converge or have no result, with its file's warning."""
    status = fit["status"].values
    sentences = []
    unconverged = np.sum(status == NOT_CONVERGED)
    if unconverged:
        where = _in_steps(unconverged, results)
        sentences.append(f"The sampler has not converged{where}: do not rely on those results.")
    for code, cause in MISSING_STEPS.items():
        if code in status:
            where = _in_steps(np.sum(status == code), results)
            sentences.append(f"No result{where}, because of {cause}.")
    if detail := str(fit.attrs.get("warning", "")):
        if unconverged:
            detail = detail.removeprefix("Not converged: ")
        sentences.append(labels.capitalised(detail.replace(" ESS ", " effective sample size ")))
    return " ".join(sentences)


def _hindcast(results: Results) -> list[str]:
    """Return paragraphs on the hindcast, if there is one, against any stationary model's."""
    table = _overall(results.hindcast())
    if table.empty:
        return []
    yardstick = _overall(results.yardstick())
    method = leading(table["method"])
    if not yardstick.empty:  # Like is compared with like, if both were run.
        in_both = (name for name in yardstick["method"] if name in set(table["method"]))
        method = next(in_both, method)
    scores = table[table["method"] == method].iloc[0]
    tested = scores["years"].replace("-", "–")
    earlier = scores["coverage_years"].replace("-", "–")
    how = (
        f"That is from a hindcast{_by(method, results)}: {tested} kept only the places that had "
        f"data in {earlier}, and the {scores['n']:,.0f} values that this hid were predicted."
    )
    if yardstick.empty or yardstick["n"].iloc[0] != scores["n"]:
        return [f"In real gaps, {_error_and_coverage(scores, results)}. {how}"]
    return [_against_stationary(scores, yardstick.iloc[0], results), how]


def _removed_regions(results: Results) -> list[str]:
    """Return a paragraph on the places that the hindcast removed from the whole record, if any."""
    table = results.table("hindcast_regions")
    if table.empty:
        return []
    never_seen = table[table["removed_from"] == "whole record"]
    shares = [f"{row.coverage:.0%} of the {row.scored}" for row in never_seen.itertuples()]
    if not shares:
        return []
    listed = " and ".join(filter(None, [", ".join(shares[:-1]), shares[-1]]))
    return [f"In regions that it removed from the whole record, the intervals hold {listed}."]


def _against_stationary(learned: pd.Series, stationary: pd.Series, results: Results) -> str:
    """Say what learning the covariance changed, from two rows of scores on the same values."""
    before = _amount(stationary["rmse"], results)
    after = _amount(learned["rmse"], results)
    error = "the typical error in real gaps (the root-mean-square error, RMSE)"
    if before == after:
        change = f"leaves {error} at {after}"
    else:
        verb = "cuts" if learned["rmse"] < stationary["rmse"] else "raises"
        change = f"{verb} {error} from {before} to {after}"
    return (
        f"Learning the covariance {change}, against a stationary model, which has one covariance "
        f"for everywhere. The {labels.level_of(results.described)} intervals hold "
        f"{percent(learned['coverage'])} of the true values, against "
        f"{percent(stationary['coverage'])}."
    )


def _left_out(results: Results) -> list[str]:
    """Return a paragraph on the held-out values, or else on cross-validation, if either was run."""
    table = results.table("scores")
    if table.empty:
        return []
    method = leading(table["method"])
    table = table[table["method"] == method].set_index("scheme")
    is_held_out = "held-out" in table.index
    schemes = ["held-out"] if is_held_out else [name for name in _TESTS if name in table.index]
    sentences: list[str] = []
    for scheme in schemes:
        scores = table.loc[scheme]
        test = _TESTS[scheme].format(n=f"{scores['n']:,.0f}") + _by(method, results)
        outcome = _error_and_coverage(scores, results, define_error=not sentences)
        sentences.append(f"{test}, {outcome}.")
    if not is_held_out and labels.is_learned(results.described):
        sentences.append(
            "The covariance may have been learned from those values, which flatters these scores; "
            "a `hindcast` does not."
        )
    return [" ".join(sentences)]


def _error_and_coverage(scores: pd.Series, results: Results, *, define_error: bool = True) -> str:
    """Return a clause that gives the RMSE and the coverage in a row of scores."""
    definition = " (the root-mean-square error, RMSE)" if define_error else ""
    return (
        f"the typical error{definition} is {_amount(scores['rmse'], results)}, and the "
        f"{labels.level_of(results.described)} intervals hold {percent(scores['coverage'])} of the "
        "true values"
    )


def _overall(table: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of a table of scores that cover every zone and season."""
    return table if table.empty else table[(table["zone"] == "all") & (table["season"] == "all")]


def _by(method: str, results: Results) -> str:
    """Return the words that name a method, or none if it is the one that is mapped."""
    is_mapped = method == results.leading_method
    return "" if is_mapped else f" by {METHODS[method]} ({labels.MEANINGS[method]})"


def _amount(value: float, results: Results) -> str:
    """Write a number with the data's units."""
    units = results.units.replace("`", "ˋ")  # A backtick would start code.
    return f"{number(value)}\N{NBSP}{units}".strip()


def _spelled_out(finding: str) -> str:
    """Rewrite one of the log's findings with its seasons in words, and with degree signs."""
    finding = re.sub("|".join(_SEASONS), lambda season: _SEASONS[season[0]], finding)
    return labels.with_degrees(finding)


def _in_steps(count: int, results: Results) -> str:
    """Return the words that count some steps of a series, or none for a single field."""
    return f" in {count:,} of {results.steps:,} steps" if results.steps > 1 else ""
