"""Each complete year's mean and its error, at the map's targets or over areas.

A year's steps count equally. Annual means are these, and changes are weighted sums of them.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import groupby
from typing import NamedTuple

import numpy as np
import xarray as xr

from crugp.data.targets import Targets
from crugp.execution.blocks import Arrays
from crugp.execution.runner import Runner
from crugp.lasting.step_errors import StepErrors, StepInTime
from crugp.lasting.sums import YearErrors, year_errors
from crugp.means.areas import Area
from crugp.model.geometry import Array, Index
from crugp.model.sites import Sites
from crugp.progress import progress
from crugp.steps.lasting_errors import AREA_ERRORS, errors_at
from crugp.steps.map_targets import MapTargets
from crugp.steps.places import points_of
from crugp.steps.predictors import StepPredictor
from crugp.steps.reconstruction import Reconstruction
from crugp.steps.setup import Setup

# A year's loadings are held for so many targets at once, which take about 200 MB.
_TARGETS_AT_ONCE = 16_384


class YearMean(NamedTuple):
    """One year's mean at some targets, or over some areas.

    Attributes
    ----------
    steps
        The indices of its steps.
    in_time
        Each of those steps' place in the model of time.
    estimate
        It is missing wherever any step's is, and so are the `errors`.
    layout
        For a map, the dataset of its first step, with the mean of the steps' `members`.
    """

    steps: Index
    in_time: list[StepInTime]
    estimate: Array
    errors: YearErrors
    layout: xr.Dataset | None = None


class _StepMap(NamedTuple):
    """One step's map: its index in the series, the block that holds it, and its row there."""

    step: int
    block: xr.Dataset
    row: int

    def field(self, name: str) -> Array:
        """The step's values of a variable, without the cost of slicing the whole dataset."""
        return self.block.variables[name].values[self.row]


@dataclass
class MapYears:
    """The `years` of a `fitted` method's maps, as their steps shaped (year, step in year).

    Their arrays run over the targets that lie in the domain. Only `with_loadings` can years be
    summed, and those are far the largest part of a year.
    """

    fitted: Reconstruction
    targets: Targets
    years: Index
    with_loadings: bool

    def local_shares(self) -> Array:
        """The remainder's shares at each target, shaped (target, timescale)."""
        assert self.fitted.setup.lasting is not None
        points = points_of(self.targets.layout)[self.targets.is_inside]
        return self.fitted.setup.lasting.persistence.remainder_shares_at(points)

    def spread(self, values: Array) -> Array:
        """Turn values whose last axis runs over those targets into fields, with NaN elsewhere."""
        fields = np.full((*values.shape[:-1], len(self.targets.is_inside)), np.nan)
        fields[..., self.targets.is_inside] = values
        return fields

    def of(self, blocks: Iterable[xr.Dataset], runner: Runner) -> Iterator[YearMean]:
        """Yield each year, from consecutive `blocks` of the method's maps."""
        setup = self.fitted.setup
        is_inside = self.targets.is_inside
        local_shares = self.local_shares()
        usual_targets = MapTargets.of(self.targets, setup.settings)
        started: deque[tuple[Index, Array, xr.Dataset]] = deque()

        def tasks() -> Iterator[tuple[object, ...]]:
            for steps, maps in self._maps_by_year(blocks):
                estimates, sds, layout = _gathered(maps)
                estimate = estimates.mean(0)
                is_known = np.isfinite(estimate)
                started.append((steps, estimate[is_inside], layout))
                of_steps = [usual_targets] * len(steps)
                if self.targets.varies:
                    of_steps = [MapTargets.of(self.targets, setup.settings, each) for each in steps]
                sites = [each.sites_where(is_known) for each in of_steps]
                shares = local_shares[is_known[is_inside]]
                predictors = list(self.fitted.predictors(steps))
                yield predictors, sites, sds[:, is_known], shares, self.with_loadings

        results = runner.map(errors_of_year, tasks(), len(self.years))
        for at_known in progress(results, f"years {setup.method}", len(self.years)):
            steps, estimate, layout = started.popleft()
            errors = YearErrors(*(_filled_out(each, np.isfinite(estimate)) for each in at_known))
            yield YearMean(steps, _in_time(setup, steps), estimate, errors, layout)

    def _maps_by_year(
        self, blocks: Iterable[xr.Dataset]
    ) -> Iterator[tuple[Index, Iterator[_StepMap]]]:
        year_of_step = {step: year for year, steps in enumerate(self.years) for step in steps}
        for year, maps in groupby(_steps_in(blocks), lambda each: year_of_step.get(each.step)):
            if year is not None:
                yield self.years[year], maps


def errors_of_year(
    predictors: list[StepPredictor],
    sites: list[Sites],
    sds: Array,
    local_shares: Array,
    with_loadings: bool = True,
) -> YearErrors:
    """Return the error of the mean of a year's steps, at some targets.

    Each step has its predictor, those targets as `sites`, and its map's `sds` there.
    """
    in_time = [predictor.in_time for predictor in predictors if predictor.in_time]
    width = in_time[0].loading_count if with_loadings else 0
    size = len(local_shares)
    found = YearErrors(np.empty(size), np.empty((size, width), np.float32), *np.empty((2, size)))
    for start in range(0, size, _TARGETS_AT_ONCE):
        some = slice(start, start + _TARGETS_AT_ONCE)
        # Each copy takes the step's factorised covariance with it, so only one is held at a time.
        errors = [
            errors_at(replace(predictor), targets[some], sd[some])
            for predictor, targets, sd in zip(predictors, sites, sds, strict=True)
        ]
        part = year_errors(errors, in_time, local_shares[some])
        for whole, values in zip(
            found, part._replace(loadings=part.loadings[:, :width]), strict=True
        ):
            whole[some] = values
    return found


def area_shares(setup: Setup, areas: dict[str, Area]) -> Array:
    """The remainder's mean shares over each area, shaped (area, timescale)."""
    assert setup.lasting is not None
    averages = [area.pieces.in_cells for area in areas.values()]
    shares_at = setup.lasting.persistence.remainder_shares_at
    return np.array([weights @ shares_at(pieces.points) for pieces, weights in averages])


def area_years(
    setup: Setup, summary: Arrays, local_shares: Array, years: Index
) -> Iterator[YearMean]:
    """Yield the mean over each area in each of the `years`, from the predict stage's summary."""
    for steps in years:
        estimates, sds, _, _ = summary["area_means"][steps].swapaxes(0, 1)
        loadings, scales, waves = (summary[name][steps].astype(float) for name in AREA_ERRORS)
        errors = [StepErrors(*each) for each in zip(loadings, sds, scales, waves, strict=True)]
        in_time = _in_time(setup, steps)
        yield YearMean(
            steps, in_time, estimates.mean(0), year_errors(errors, in_time, local_shares)
        )


def _in_time(setup: Setup, steps: Index) -> list[StepInTime]:
    return [step for step in map(setup.in_time, steps) if step is not None]


def _steps_in(blocks: Iterable[xr.Dataset]) -> Iterator[_StepMap]:
    first_step = 0
    for block in blocks:
        for row in range(block.sizes["time"]):
            yield _StepMap(first_step + row, block, row)
        first_step += block.sizes["time"]


def _gathered(maps: Iterator[_StepMap]) -> tuple[Array, Array, xr.Dataset]:
    """A year's estimates and sds, shaped (step, target), and its `YearMean.layout`."""
    latest = next(maps)
    layout = latest.block.isel(time=[latest.row]).copy(deep=True)
    estimates = [latest.field("estimate").ravel()]
    sds = [latest.field("sd").ravel()]
    for latest in maps:
        estimates.append(latest.field("estimate").ravel())
        sds.append(latest.field("sd").ravel())
        if "members" in layout:
            # They are summed as they come, since twelve months of them may not fit in memory.
            layout["members"].values += latest.field("members")
    if "members" in layout:
        layout["members"].values /= len(estimates)
    return np.array(estimates), np.array(sds), layout.assign_attrs(latest.block.attrs)


def _filled_out(values: Array, is_known: Index) -> Array:
    """Give the rows that are not known NaN."""
    whole = np.full((len(is_known), *values.shape[1:]), np.nan, values.dtype)
    whole[is_known] = values
    return whole
