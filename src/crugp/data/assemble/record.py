"""A field with its companions and covariates, cut to one region and read in bounded batches."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from crugp.data.assemble.cut import Cut, cut_to
from crugp.data.combine import ValueLayers, mean_over_steps
from crugp.data.covariates import Covariate, MonthNumbers, NamedCovariate, SampledCovariate
from crugp.data.field import Field
from crugp.data.layers import Measure, measure_of
from crugp.data.space.places import Floats, Grid, Indices, Region, same_places
from crugp.data.time.axis import SECONDS_A_DAY, SHORTEST_DAY, Steps, month_label
from crugp.errors import InputError
from crugp.progress import progress

log = logging.getLogger(__name__)

# How many values of a layer are read at once, which take 16 MB. Fewer would make more calls to the
# file's library, and more would only take memory.
BATCH_VALUES = 2_000_000

# For each step that is read, the normal of each place.
Normals = Mapping[int, Floats]


@dataclass(frozen=True)
class _Companion:
    """A field at the same places as the main one, matched to its steps."""

    field: Field
    cut: Cut
    step_for: Indices  # Its own step for each step of the main field, or -1.

    def read(self, steps: Indices) -> Floats:
        """Return its values as (step, place), given steps of the main field."""
        own = self.step_for[steps]
        values = self.cut.read(self.field, own.clip(min=0))
        values[own < 0] = np.nan
        return values


class Tally:
    """How many values each place has in each group of steps, as arrays of (group, place).

    `read` counts all that the source has, `lacking` those dropped for want of a covariate, and
    `kept` those that enter a mean. The rest had no normal. In `empty_steps` no value was kept.
    """

    def __init__(self, groups: int, size: int) -> None:
        self.read, self.lacking, self.kept = np.zeros((3, groups, size), np.int32)
        self.empty_steps: set[int] = set()


class Record:
    """Gives the means of any groups of a field's steps, at its `size` places in a region.

    `names` lists what a mean holds: `observed`, then the companions, then the covariates. With
    `pad`, an even grid is extended with empty cells to fill the region.
    """

    def __init__(
        self, field: Field, companions: Mapping[str, Field], region: Region | None, pad: bool
    ) -> None:
        self.field = field
        self.cut = cut_to(field, region, pad)
        self.size = len(self.cut.index)
        self.names = ["observed", *companions]
        self._region = region
        self._pad = pad
        self._companions = {key: self._matched(other) for key, other in companions.items()}
        self._covariates: dict[str, _Companion | SampledCovariate] = {}
        self._warned_of: set[str] = set()

    def add_covariate(
        self, key: str, named: NamedCovariate, min_fraction: float, months: Sequence[MonthNumbers]
    ) -> None:
        """Add a covariate, and from now on leave out the values that lack it.

        `months` holds the months of each of the field's steps.
        """
        self.names.append(key)
        if named.is_own:
            # It may not match, as when it is listed by station and the values by row.
            with suppress(InputError):
                self._covariates[key] = self._matched(named.field)
                return
        places = self.cut.places
        covariate = Covariate(named.field, places.extent, min_fraction)
        self._covariates[key] = SampledCovariate(covariate, places, months)

    def read(self, steps: Indices) -> Floats:
        """Return the field's own values as (step, place), with no normal taken away."""
        return self.cut.read(self.field, steps)

    def seen(self, steps: Indices, normals: Normals | None) -> np.ndarray:
        """Return which values count in a mean of these steps, as (step, place)."""
        batches = self._batches([steps], normals, ["observed", *self._covariates], tally=None)
        return np.vstack([~np.isnan(layers["observed"]) for _, layers in batches])

    def has_data(self, step: int) -> bool:
        """Return whether any place in the region has a value in this step."""
        return not np.isnan(self.read(np.array([step]))).all()

    def means(
        self,
        groups: Sequence[Indices],
        needed: Sequence[int],
        normals: Normals | None = None,
        with_companions: bool = True,
        tally: Tally | None = None,
    ) -> ValueLayers:
        """Return each layer's mean over each group of steps, as (group, place).

        Each step's normal is first taken from its values. A place is missing if it has fewer
        values than are `needed` in that group. A `tally` is filled in on the way.
        """
        names = self.names if with_companions else ["observed"]
        batches = self._batches(groups, normals, names, tally)
        return mean_over_steps(batches, np.array(needed), self.size, names)

    def _batches(
        self,
        groups: Sequence[Indices],
        normals: Normals | None,
        names: list[str],
        tally: Tally | None,
    ) -> Iterator[tuple[Indices, ValueLayers]]:
        """Yield a few steps at a time: the group of each, and their layers as (step, place)."""
        all_steps = np.concatenate(groups)
        all_groups = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
        length = max(BATCH_VALUES // max(self.cut.window_size, self.size), 1)
        for start in progress(range(0, len(all_steps), length), "Reading"):
            steps = all_steps[start : start + length]
            group_of = all_groups[start : start + length]
            observed = self.read(steps)
            layers = {
                key: self._covariates[key].read(steps) for key in names if key in self._covariates
            }
            _keep_usable(observed, steps, group_of, normals, list(layers.values()), tally)
            for key in names:
                if key in self._companions:
                    layers[key] = self._read_companion(key, steps, observed)
            yield group_of, {"observed": observed, **layers}

    def _read_companion(self, key: str, steps: Indices, observed: Floats) -> Floats:
        """Return a companion as (step, place), with a value just where `observed` has one.

        A gap gets the cautious stand-in: one station, or the largest value of the same step.
        """
        companion = self._companions[key]
        where = f"{companion.field.origin}: `{key}` ({companion.field.name})"
        is_count = measure_of(key) is Measure.COUNT
        is_seen = ~np.isnan(observed)
        values = np.where(is_seen, companion.read(steps), np.nan)
        if (values < 0).any():
            raise InputError(
                f"{where} has the negative value {np.nanmin(values):g}. It must be zero or more; "
                "mend the value or mark it as missing."
            )
        if is_count:
            values[values < 1] = np.nan
        is_gap = is_seen & np.isnan(values)
        if not is_gap.any():
            return values

        stand_in = np.ones(len(steps)) if is_count else np.fmax.reduce(values, axis=1)
        uncovered_steps = steps[is_gap.any(axis=1) & np.isnan(stand_in)]
        if len(uncovered_steps):
            raise InputError(
                f"{where} has no value for any observation{self.when(uncovered_steps[0])}. "
                f"Choose a period that it covers, or drop `{key}`."
            )
        if key not in self._warned_of:
            self._warned_of.add(key)
            using = "1" if is_count else "the largest value of the same step"
            log.warning("%s is missing for %d observations. Using %s.", where, is_gap.sum(), using)
        return np.where(is_gap, stand_in[:, None], values)

    def when(self, step: int) -> str:
        """Return words that date a step in a message, as " in Jan 2011"; none if it has no date."""
        steps = self.field.steps
        return f" in {month_label(steps.months[step])}" if steps else ""

    def _matched(self, other: Field) -> _Companion:
        """Match another field to the main one's places and steps, or refuse it."""
        places = self.cut.places
        cut = cut_to(other, self._region, self._pad)
        if isinstance(places, Grid) and not same_places(cut.places, places):
            # Its grid may be larger than the main field's, and hold that as a part.
            west, east = places.lon.centres[[0, -1]]
            south, north = places.lat.centres[[0, -1]]
            cut = cut_to(other, (west, east, south, north))
        if not same_places(cut.places, places):
            raise InputError(
                f"{other.origin}: {other.name} is not at the same places as {self.field.name} in "
                f"{self.field.origin}. Put both on one grid, or in one table."
            )
        return _Companion(other, cut, matching_steps(self.field, other))


def _keep_usable(
    observed: Floats,
    steps: Indices,
    group_of: Indices,
    normals: Normals | None,
    covariates: Sequence[Floats],
    tally: Tally | None,
) -> None:
    """Take the normals from `observed`, blank what lacks a covariate, and count both, in place.

    `observed` and each covariate are shaped (step, place).
    """
    for row, (step, group) in enumerate(zip(steps, group_of, strict=True)):
        values = observed[row]
        if tally:
            tally.read[group] += ~np.isnan(values)
        if normals is not None:
            values -= normals[step]
        for covariate in covariates:
            is_lacking = ~np.isfinite(covariate[row])
            if tally:
                tally.lacking[group] += ~np.isnan(values) & is_lacking
            values[is_lacking] = np.nan
        if tally:
            is_kept = ~np.isnan(values)
            tally.kept[group] += is_kept
            if not is_kept.any():
                tally.empty_steps.add(int(step))


def matching_steps(field: Field, other: Field) -> Indices:
    """Return the step of the `other` field for each of this one's, or -1 if it has none.

    A field with no dates serves for every step. Steps of different lengths are refused.
    """
    mine = field.steps
    theirs = other.steps
    if theirs is None or (mine is None and len(theirs) == 1):
        return np.zeros(len(mine) if mine else 1, np.intp)
    if mine is None or (
        mine.months_per_step != theirs.months_per_step and mine.interval and theirs.interval
    ):
        raise InputError(
            f"{other.origin}: {other.name} has other time steps than {field.name} in "
            f"{field.origin}. Give it the same steps, or no time at all."
        )

    months_per_step = max(mine.months_per_step, theirs.months_per_step)
    is_daily_or_longer = min(mine.interval, theirs.interval) > SHORTEST_DAY

    def dates(steps: Steps) -> list[int]:
        """Number each step by its year, month, day or second, so that stamps may differ in it."""
        if months_per_step == 12:
            return (steps.months // 12).tolist()
        if months_per_step:
            return steps.months.tolist()
        if is_daily_or_longer:
            return np.floor(steps.middles).astype(np.intp).tolist()
        return np.round(steps.middles * SECONDS_A_DAY).astype(np.intp).tolist()

    step_on = {date: step for step, date in enumerate(dates(theirs))}
    return np.array([step_on.get(date, -1) for date in dates(mine)])
