"""The hindcast stage: give some years the gaps of earlier ones, and score what that hides."""

import json
import logging
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from crugp.analysis import stages
from crugp.analysis.learn_record import whole_record
from crugp.analysis.learn_stage import learn_from_record, saved_covariance
from crugp.config.analysis import KRIGING_OF, Analysis
from crugp.data.prepare import prepare
from crugp.data.readers.sources import DataObject
from crugp.errors import InputError
from crugp.execution.runner import Runner
from crugp.model.geometry import Index
from crugp.output.learned_file import learned_of
from crugp.skill.hindcast_scores import gap_scores, score_hidden
from crugp.skill.zone_tables import ScoredScheme, groups, table_of
from crugp.steps.setup import Setup

log = logging.getLogger(__name__)

Years = tuple[int, int]


class Hindcast(NamedTuple):
    """The years that were tested, those whose coverage they got, and each method's tallies."""

    tested: Years
    earlier: Years
    trials: list[ScoredScheme]
    covariance: str
    yardsticks: list[ScoredScheme]  # of the stationary model, to set beside a learned one

    def table(self) -> pd.DataFrame:
        """What `hindcast.csv` holds."""
        parts = [_scores(trial, self.covariance) for trial in self.trials]
        parts += [_scores(trial, "stationary") for trial in self.yardsticks]
        table = pd.concat(parts, ignore_index=True)
        return table.assign(years=_span(self.tested), coverage_years=_span(self.earlier))


def run_hindcast(
    settings: Analysis,
    runner: Runner,
    data: DataObject | None = None,
    other: DataObject | None = None,
    *,
    with_yardstick: bool = False,
) -> Hindcast:
    """Run `settings.hindcast`. `data` stands in for the source, and `other` for `learn_from`.

    `with_yardstick` also scores the stationary model, if the covariance is learned.
    """
    assert settings.hindcast
    tested, earlier = settings.hindcast
    methods = settings.methods_for(tested)
    if skipped := [method for method in settings.chosen_methods if method not in methods]:
        log.info(
            "hindcast: kriging stands in for %s. To sample these fields too, set `years: %s` and "
            "name the `methods`.",
            *(" and ".join(skipped), _span(tested)),
        )
    changes = {"years": (earlier[0], tested[1]), "holdout": None, "intervals": "normal"}
    settings = settings.model_copy(update=changes | {"baseline": _baseline(settings)})
    try:
        record = prepare(settings, data)
    except InputError as error:
        raise InputError(str(error).replace("`years`", "`hindcast`")) from None
    steps, seen, hidden = hide(record, settings)
    seen, hidden = seen.isel(time=steps), hidden.isel(time=steps)
    _check_split(seen, hidden, tested, earlier)
    covariance = _learn(settings, runner, data, other)
    trials = [_trial(stages.set_up(seen, settings, m, covariance), hidden, runner) for m in methods]
    yardsticks = []
    if with_yardstick and covariance is not None:
        method = next((m for m in methods if m == KRIGING_OF[m]), KRIGING_OF[methods[0]])
        plain = {"covariance": "stationary", "learn_from": None, "learn_years": None}
        setup = stages.set_up(
            seen, settings.model_copy(update=plain | {"pooled": True}), method, None
        )
        try:
            yardsticks.append(_trial(setup, hidden, runner))
        except InputError:  # A learned covariance can fill fields that are too sparse to fit.
            log.info("hindcast: too few values are left to compare with a stationary model.")
    return Hindcast(tested, earlier, trials, settings.covariance, yardsticks)


def hide(record: xr.Dataset, settings: Analysis) -> tuple[Index, xr.Dataset, xr.Dataset]:
    """The steps to test; the record with their earlier gaps; and only the values so hidden."""
    assert settings.hindcast
    (first, last), (earlier, _) = settings.hindcast
    year, month = record["year"].values, record["month"].values
    # A season belongs to the year that it ends in.
    year = year + (month > (settings.months or (12,))[-1])
    position = {date: k for k, date in enumerate(zip(year.tolist(), month.tolist(), strict=True))}
    partners = np.arange(len(year))
    for k in np.flatnonzero((first <= year) & (year <= last)):
        partners[k] = position.get((year[k] - first + earlier, month[k]), k)
    observed = record["observed"]
    was_seen = observed.variable[partners].notnull()
    seen, hidden = (record.assign(observed=observed.where(mask)) for mask in (was_seen, ~was_seen))
    return np.flatnonzero(partners != np.arange(len(year))), seen, hidden


def _trial(setup: Setup, hidden: xr.Dataset, runner: Runner) -> ScoredScheme:
    unseen = stages.set_up(hidden, setup.settings, setup.method, None)
    values = (step.data for step in unseen.steps())
    sums = score_hidden(stages.reconstruct(setup, runner), values, runner)
    return ScoredScheme.of(setup, "hindcast", sums)


def _scores(trial: ScoredScheme, covariance: str) -> pd.DataFrame:
    table = table_of("zone_scores", [trial]).drop(columns="scheme")
    table.insert(1, "covariance", covariance)
    table[["gap_mean_rmse", "gap_mean_bias", "fields", "seen"]] = pd.DataFrame(
        gap_scores(trial.sums, rows, steps) for *_, rows, steps in groups(trial)
    )
    return table


def _learn(
    settings: Analysis, runner: Runner, data: DataObject | None, other: DataObject | None
) -> xr.Dataset | None:
    if settings.covariance != "learned":
        return None
    touched = _touched(settings)
    if (saved := saved_covariance(settings, other)) is None:
        seen = hide(whole_record(settings, data), settings)[1]
        return learn_from_record(seen, settings, runner, other, touched)
    made = json.loads(saved.attrs.get("settings", "{}"))
    years = (not made.get("learn_from") and made.get("learn_years")) or learned_of(saved).years
    if years[0] <= touched[-1] and touched[0] <= years[-1]:
        raise InputError(
            f"{settings.learn_from} may have learned from the values that `hindcast` hides. Remove "
            "`learn_from`, or give a covariance whose `learn_years` leave out the tested years."
        )
    return saved


def _touched(settings: Analysis) -> range:
    """The years that hold hidden values. Winter's months start in the year before."""
    assert settings.hindcast
    (first, last), months = settings.hindcast[0], settings.months or (1,)
    return range(first - (settings.monthly and max(months) > months[-1]), last + 1)


def _baseline(settings: Analysis) -> Years | None:
    """Its longer part outside the tested years, so that no hidden value is in a normal."""
    baseline, tested = settings.baseline, _touched(settings)
    if baseline is None or baseline[1] < tested[0] or baseline[0] > tested[-1]:
        return baseline
    parts = (baseline[0], tested[0] - 1), (tested[-1] + 1, baseline[1])
    first, last = max(parts, key=lambda part: part[1] - part[0])
    if first > last:
        raise InputError(
            f"`baseline` {_span(baseline)} lies within the years that `hindcast` tests, so its "
            "normals would hold the hidden values. Test other years, or widen the baseline."
        )
    log.info("hindcast: the baseline is %d–%d, to leave out the tested years.", first, last)
    return first, last


def _check_split(seen: xr.Dataset, hidden: xr.Dataset, tested: Years, earlier: Years) -> None:
    start = f"{seen.attrs['source']}: `hindcast` "
    if not hidden["observed"].count():
        raise InputError(
            f"{start}hides nothing, as no place has a value in {_span(tested)} that had none in "
            f"{_span(earlier)}. Choose earlier years with more gaps, or use `thin`."
        )
    if not seen["observed"].count():
        raise InputError(
            f"{start}hides everything, as no place with a value in {_span(tested)} had one in "
            f"{_span(earlier)}. Choose years with more data, or set `grid` if the places move."
        )


def _span(years: Years) -> str:
    return "-".join(map(str, dict.fromkeys(years)))
