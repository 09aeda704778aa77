"""The predict stage: a method's maps, area means and skill, in one pass over blocks of steps."""

import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import xarray as xr

from crugp.analysis.pipeline import Job
from crugp.analysis.sequence import FIT, PREPARE, SAMPLE
from crugp.analysis.stages.fit import setup_in_time, setup_of
from crugp.analysis.step_results import MAP_ARRAYS, StepRequest, predict_block
from crugp.analysis.where import areas_for, targets_for
from crugp.errors import InputError
from crugp.execution.blocks import Arrays, batches, concatenate, count_blocks, steps_a_map_block
from crugp.lasting.noise import NoiseHistory
from crugp.output.datasets import method_dataset
from crugp.output.writing import write_netcdf
from crugp.progress import progress
from crugp.skill.tallies import Bins
from crugp.steps.fits import Status
from crugp.steps.map_targets import MapTargets
from crugp.steps.places import points_of
from crugp.steps.predictors import MEMBERS_STREAM, StepPredictor
from crugp.steps.provenance import provenance
from crugp.steps.reconstruction import Reconstruction
from crugp.steps.setup import Setup

log = logging.getLogger(__name__)


def run(job: Job) -> Arrays:
    """Write the method's maps, and return the summary that the tables are made from."""
    wants_tables = job.path("scores.csv") is not None
    has_held_out = "truth" in job.result(PREPARE)
    predictions = Predictions(
        job, areas=wants_tables, skill=wants_tables or has_held_out, in_time=wants_tables
    )
    job.write(f"{job.method}.nc", write_netcdf, predictions.maps())
    return predictions.summary()


def reconstruction_of(job: Job, *, in_time: bool = False) -> Reconstruction:
    """The job's method, fitted and if need be sampled. `in_time` is as for `setup_in_time`."""
    setup = setup_in_time(job) if in_time else setup_of(job)
    return Reconstruction(setup, job.result(FIT), job.result(SAMPLE))


class Predictions:
    """One pass over a method's steps, which also averages `areas` and scores `skill` if asked.

    `in_time` says that the results are to be summed over years.
    """

    def __init__(
        self, job: Job, *, areas: bool = False, skill: bool = False, in_time: bool = False
    ) -> None:
        self._job = job
        self.fitted = reconstruction_of(job, in_time=in_time or bool(job.settings.members))
        self.setup = self.fitted.setup
        self._areas = list(areas_for(job).values()) if areas else []
        self._bins = Bins.of(self.setup.observations) if skill else None
        self._summaries: list[Arrays] = []

    def maps(self) -> Iterator[xr.Dataset]:
        """Yield the method's file in blocks of steps. The last block has the final attributes."""
        setup = self.setup
        layout = targets_for(self._job).layout
        attributes = provenance(setup.observations, setup.settings) | {"method": setup.method}
        start = 0
        for block in self._blocks(with_maps=True):
            self._summaries.append({name: block[name] for name in block if name not in MAP_ARRAYS})
            stop = start + len(block["status"])
            if stop == len(setup):
                attributes |= _log_warnings(concatenate(self._summaries), setup)
            observed = setup.observations.isel(time=slice(start, stop))
            dataset = method_dataset(
                block, observed, layout, setup.settings, setup.method, setup.parameters
            )
            yield dataset.assign_attrs(attributes)
            start = stop

    def summary(self) -> Arrays:
        """All but the maps, with a row a step. Unless `maps` has made the pass, this does."""
        if not self._summaries:
            self._summaries = list(self._blocks(with_maps=False))
            _log_warnings(concatenate(self._summaries), self.setup)
        return concatenate(self._summaries)

    def _blocks(self, *, with_maps: bool) -> Iterator[Arrays]:
        """Send the steps to the runner in blocks, and yield each block's arrays in order."""
        setup = self.setup
        usual = self._request(0, with_maps=with_maps)
        # Where covariates vary with time, each step has a request of its own.
        varies = bool(with_maps or self._areas) and targets_for(self._job).varies
        if varies or setup.is_sampled:
            length = 1
        else:
            length = steps_a_map_block(len(usual.targets or ()), setup.settings.members)
        predictors = self.fitted.predictors()
        if with_maps and setup.settings.members and setup.lasting and len(setup) > 1:
            predictors = self._with_noise(predictors, usual.targets)
        tasks = (
            (self._request(block[0].step.index, with_maps=with_maps) if varies else usual, block)
            for block in batches(predictors, length)
        )
        count = count_blocks(len(setup), length)
        blocks = self._job.runner.map(predict_block, tasks, count)
        yield from progress(blocks, f"predict {setup.method}", count)

    def _with_noise(
        self, predictors: Iterator[StepPredictor], usual: MapTargets | None
    ) -> Iterator[StepPredictor]:
        """Give each step the random numbers of its members, which carry on from the last step's."""
        setup = self.setup
        settings = setup.settings
        targets = targets_for(self._job)
        first = setup.in_time(0)
        assert first is not None and usual is not None
        history = NoiseHistory(
            first,
            points_of(targets.layout)[targets.is_inside],
            members=settings.members,
            coefficients=setup.model(0).trend(usual.sites[:1]).shape[1],
            latent=settings.predict == "latent",
            rng=np.random.default_rng([settings.seed, setup.periods[0].seed_key, MEMBERS_STREAM]),
        )
        for predictor in predictors:
            assert predictor.in_time is not None
            own = (
                MapTargets.of(targets, settings, predictor.step.index) if targets.varies else usual
            )
            noise = history.at(predictor.in_time, own.is_mapped[targets.is_inside])
            yield replace(predictor, noise=noise)

    def _request(self, step: int, *, with_maps: bool) -> StepRequest:
        targets = None
        if with_maps:
            targets = MapTargets.of(targets_for(self._job), self.setup.settings, step)
        return StepRequest(targets, [area.for_step(step) for area in self._areas], self._bins)


def _log_warnings(summary: Arrays, setup: Setup) -> dict[str, str]:
    """Log what went wrong in any step, and return it as an attribute. Stop if every step failed."""
    texts = []
    flagged = np.flatnonzero(summary["warning"] != "")
    if flagged.size:
        text = str(summary["warning"][flagged[0]])
        if not np.isin(summary["status"], (Status.FINE, Status.NOT_CONVERGED)).any():
            raise InputError(f"{setup.observations.attrs['source']}: {text}")
        if len(setup) > 1:
            first = setup.periods[flagged[0]].label
            text = f"{len(flagged)} step(s) have a warning, the first in {first}. {text}"
        texts.append(text)
    if share := _share_wrongly_negative(summary, setup.observations):
        texts.append(
            f"No value is below zero, but {100 * share:.2g}% of the estimates are. For an "
            "amount such as rainfall, set `transform: sqrt`."
        )
    for text in texts:
        log.warning("%s: %s", setup.method, text)
    return {"warning": " ".join(texts)} if texts else {}


def _share_wrongly_negative(summary: Arrays, observations: xr.Dataset) -> float:
    """The share of the estimates that are negative, if the quantity seems unable to be."""
    if "negative" not in summary:
        return 0.0
    negative_estimates, estimates, negative_values = summary["negative"].sum(0)
    is_temperature = "units_metadata" in observations["observed"].attrs
    can_be_negative = observations.attrs["is_anomaly"] or is_temperature or negative_values
    if can_be_negative or not negative_estimates:
        return 0.0
    return negative_estimates / estimates
