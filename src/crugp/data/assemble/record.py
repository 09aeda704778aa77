"""A field and its companions, cut to one region and read in batches of bounded size."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from crugp.data.combine import ValueLayers, mean_over_steps
from crugp.data.covariates import Covariate, MonthNumbers, NamedCovariate, SampledCovariate
from crugp.data.field import Field
from crugp.data.space.cut import Cut, cut_to
from crugp.data.space.places import Floats, Grid, Indices, Region, same_places
from crugp.data.time.axis import month_label
from crugp.errors import InputError
from crugp.progress import progress

log = logging.getLogger(__name__)

BATCH_VALUES = 2_000_000


@dataclass(frozen=True)
class _Companion:
    field: Field
    cut: Cut
    step_for: Indices  # its step for each step of the main field, or -1

    def read(self, steps: Indices) -> Floats:
        own = self.step_for[steps]
        values = self.cut.read(self.field, own.clip(min=0))
        values[own < 0] = np.nan
        return values


class Tally:
    """Each place's values in each group of steps: as read, `lacking` a covariate, and kept."""

    def __init__(self, groups: int, size: int) -> None:
        self.read, self.lacking, self.kept = np.zeros((3, groups, size), np.int32)
        self.empty_steps: set[int] = set()


class Record:
    def __init__(
        self, field: Field, companions: Mapping[str, Field], region: Region | None, pad: bool
    ) -> None:
        self.field = field
        self.cut = cut_to(field, region, pad)
        self.size = len(self.cut.index)
        self._region, self._pad = region, pad
        self._companions = {key: self._companion(other) for key, other in companions.items()}
        self._covariates: dict[str, _Companion | SampledCovariate] = {}
        self.names = ["observed", *companions]
        self._warned: set[str] = set()

    def add_covariate(
        self, key: str, named: NamedCovariate, min_fraction: float, months: Sequence[MonthNumbers]
    ) -> None:
        """Values that lack it are left out. `months` are those of each of the field's steps."""
        self.names.append(key)
        if named.is_own:
            with suppress(InputError):  # It may be listed by station, and the values by row.
                self._covariates[key] = self._companion(named.field)
                return
        places = self.cut.places
        covariate = Covariate(named.field, places.extent, min_fraction)
        self._covariates[key] = SampledCovariate(covariate, places, months)

    def read(self, steps: Indices) -> Floats:
        return self.cut.read(self.field, steps)

    def seen(self, steps: Indices, normals: Mapping[int, Floats] | None) -> np.ndarray:
        """Which values count in a mean of these steps, as (step, place)."""
        batches = self._batches([steps], normals, ["observed", *self._covariates], None)
        return np.vstack([~np.isnan(layers["observed"]) for _, layers in batches])

    def has_data(self, step: int) -> bool:
        return not np.isnan(self.read(np.array([step]))).all()

    def means(
        self,
        groups: Sequence[Indices],
        needed: Sequence[int],
        normals: Mapping[int, Floats] | None = None,
        with_companions: bool = True,
        tally: Tally | None = None,
    ) -> ValueLayers:
        """The mean of each group of steps, after taking away each step's normal."""
        names = self.names if with_companions else ["observed"]
        batches = self._batches(groups, normals, names, tally)
        return mean_over_steps(batches, np.array(needed), self.size, names)

    def _batches(
        self,
        groups: Sequence[Indices],
        normals: Mapping[int, Floats] | None,
        names: list[str],
        tally: Tally | None,
    ) -> Iterator[tuple[Indices, ValueLayers]]:
        all_steps = np.concatenate(groups)
        group_of = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
        length = max(BATCH_VALUES // max(self.cut.window_size, self.size), 1)
        for start in progress(range(0, len(all_steps), length), "Reading"):
            steps = all_steps[start : start + length]
            values = self.read(steps)
            layers = {
                key: self._covariates[key].read(steps) for key in names if key in self._covariates
            }
            for k, (row, step, group) in enumerate(
                zip(values, steps, group_of[start:], strict=False)
            ):
                if tally:
                    tally.read[group] += ~np.isnan(row)
                if normals is not None:
                    row -= normals[step]
                for covariate in layers.values():
                    if tally:
                        tally.lacking[group] += ~np.isnan(row) & ~np.isfinite(covariate[k])
                    row[~np.isfinite(covariate[k])] = np.nan
                if tally:
                    tally.kept[group] += (seen := ~np.isnan(row))
                    if not seen.any():
                        tally.empty_steps.add(int(step))
            for key in names[1:]:
                if key in self._companions:
                    layers[key] = self._read_companion(key, steps, values)
            yield group_of[start : start + length], {"observed": values, **layers}

    def _read_companion(self, key: str, steps: Indices, observed: Floats) -> Floats:
        companion = self._companions[key]
        where = f"{companion.field.origin}: `{key}` ({companion.field.name})"
        seen = ~np.isnan(observed)
        values = np.where(seen, companion.read(steps), np.nan)
        if (values < 0).any():
            raise InputError(
                f"{where} has the negative value {np.nanmin(values):g}. It must be zero or more; "
                "mend the value or mark it as missing."
            )
        if key == "counts":
            values[values < 1] = np.nan
        gaps = seen & np.isnan(values)
        if not gaps.any():
            return values

        # The cautious stand-in: one station, or the worst value of the same step.
        stand_in = np.ones(len(steps)) if key == "counts" else np.fmax.reduce(values, axis=1)
        if (lacking := gaps.any(axis=1) & np.isnan(stand_in)).any():
            own = self.field.steps
            when = f" in {month_label(own.months[steps[lacking][0]])}" if own else ""
            raise InputError(
                f"{where} has no value for any observation{when}. Choose a period that it "
                f"covers, or drop `{key}`."
            )
        if key not in self._warned:
            self._warned.add(key)
            using = "1" if key == "counts" else "the largest value of the same step"
            log.warning("%s is missing for %d observations. Using %s.", where, gaps.sum(), using)
        return np.where(gaps, stand_in[:, None], values)

    def _companion(self, other: Field) -> _Companion:
        places = self.cut.places
        cut = cut_to(other, self._region, self._pad)
        if isinstance(places, Grid) and not same_places(cut.places, places):
            (west, east), (south, north) = places.lon.centres[[0, -1]], places.lat.centres[[0, -1]]
            cut = cut_to(other, (west, east, south, north))
        if not same_places(cut.places, places):
            raise InputError(
                f"{other.origin}: {other.name} is not at the same places as {self.field.name} in "
                f"{self.field.origin}. Put both on one grid, or in one table."
            )
        return _Companion(other, cut, matching_steps(self.field, other))


def matching_steps(field: Field, other: Field) -> Indices:
    """The step of the `other` for each of the field's, or -1."""
    mine, theirs = field.steps, other.steps
    if theirs is None or (mine is None and len(theirs) == 1):
        return np.zeros(len(mine) if mine else 1, np.intp)
    if mine is None or (
        mine.months_per_step != theirs.months_per_step and mine.interval and theirs.interval
    ):
        raise InputError(
            f"{other.origin}: {other.name} has other time steps than {field.name} in "
            f"{field.origin}. Give it the same steps, or no time at all."
        )
    if months := max(mine.months_per_step, theirs.months_per_step):
        keys = [steps.months // (12 if months == 12 else 1) for steps in (mine, theirs)]
    elif min(mine.interval, theirs.interval) > 0.99:
        keys = [np.floor(steps.middles).astype(np.intp) for steps in (mine, theirs)]
    else:
        keys = [np.round(steps.middles * 86400).astype(np.intp) for steps in (mine, theirs)]
    position = {key: step for step, key in enumerate(keys[1].tolist())}
    return np.array([position.get(key, -1) for key in keys[0].tolist()])
