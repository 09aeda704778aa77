"""The predict stage: a method's fields, block by block, and the small summaries beside them."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from crugp.analysis import skill
from crugp.analysis.areas import Areas
from crugp.analysis.chains import chain_of, sample_steps, sampled_model
from crugp.analysis.fits import batches, estimate_at, fit_steps
from crugp.analysis.predictors import Fitted
from crugp.analysis.provenance import provenance
from crugp.analysis.runner import Record, Runner, concatenate, stack
from crugp.analysis.steps import Status, Step, labels_of, model_of, points_of, steps_of
from crugp.config.analysis import KRIGING_OF, Analysis
from crugp.errors import InputError
from crugp.inference.hmc.posterior import Chain
from crugp.inference.mixtures import Prediction
from crugp.model.geometry import Array, Sphere
from crugp.output.datasets import method_dataset, parameter_units
from crugp.output.posterior import posterior_tree
from crugp.progress import progress

log = logging.getLogger(__name__)

_VALUES_A_BLOCK, _STEPS_A_BLOCK = 2**23, 12
_MOST_MEMBER_VALUES = 500_000_000
_FIELDS = (*Prediction._fields, "members")


@dataclass(frozen=True)
class _Request:
    """What to make of each step. Skill is assessed if there are `edges` for a variogram."""

    settings: Analysis
    points: Array
    areas: Areas | None
    edges: Array | None


@dataclass
class MethodRun:
    """One method fitted to some observations, ready to predict."""

    observations: xr.Dataset
    settings: Analysis
    method: str
    fits: Record
    chains_at: Callable[[int], Sequence[Chain]] = lambda index: ()

    @property
    def is_sampled(self) -> bool:
        return self.method != KRIGING_OF[self.method]

    def predict(
        self,
        targets: xr.Dataset,
        runner: Runner,
        *,
        areas: Areas | None = None,
        assess: bool = False,
    ) -> Iterator[xr.Dataset]:
        """Yield the method's file in blocks of steps. `summary` is complete after the last."""
        settings, count = self.settings, self.observations.sizes["time"]
        points = points_of(targets)
        check_members(settings, targets)
        places = Sphere().embed(points_of(self.observations))
        request = _Request(
            settings, points, areas, skill.variogram_edges(places) if assess else None
        )
        length = _VALUES_A_BLOCK // (len(points) * (5 + settings.members))
        length = 1 if self.is_sampled else int(np.clip(length, 1, _STEPS_A_BLOCK))
        blocks = batches(steps_of(self.observations, settings, self.method), length)
        tasks = ((request, [self._fitted(step) for step in block]) for block in blocks)
        total, start, summaries = -(-count // length), 0, []
        attributes = provenance(self.observations, settings) | {"method": self.method}
        for block in progress(
            runner.map(_predict_each, tasks, total), f"predict {self.method}", total
        ):
            summaries.append({name: block[name] for name in block if name not in _FIELDS})
            part = self.observations.isel(time=slice(start, start + length))
            start += length
            if start >= count:
                self.summary = concatenate(summaries)
                attributes |= self._warning()
            yield method_dataset(block, part, targets, settings, self.method).assign_attrs(
                attributes
            )

    def describe(self) -> Record:
        """The parameters and diagnostics of every step, without predicting."""
        steps = steps_of(self.observations, self.settings, self.method)
        return stack([self._fitted(step).summary() for step in steps])

    def posterior(self) -> xr.DataTree:
        units = parameter_units(self.observations, self.settings)
        if "location_variance" not in model_of(self.settings, self.method).priors:
            del units["location_variance"]
        attributes = provenance(self.observations, self.settings) | {"method": self.method}
        sampled = self.fits["status"] == Status.FINE
        return posterior_tree(sampled, self.chains_at, units, attributes, self.observations)

    def _fitted(self, step: Step) -> Fitted:
        index, status = step.index, Status(self.fits["status"][step.index])
        model = sampled_model(self.settings, self.method, self.fits, index)
        chains = () if status else self.chains_at(index)
        return Fitted(step, model, estimate_at(self.fits, index), status, chains)

    def _warning(self) -> dict[str, str]:
        status, texts = self.summary["status"], self.summary["warning"]
        flagged = np.flatnonzero(texts != "")
        if not flagged.size:
            return {}
        text = str(texts[flagged[0]])
        if not np.isin(status, (Status.FINE, Status.NOT_CONVERGED)).any():
            raise InputError(f"{self.observations.attrs['source']}: {text}")
        if len(status) > 1:
            first = labels_of(self.observations)[flagged[0]]
            text = f"{len(flagged)} step(s) have a warning, the first in {first}. {text}"
        log.warning("%s: %s", self.method, text)
        return {"warning": text}


def run_method(observations: xr.Dataset, settings: Analysis, runner: Runner) -> MethodRun:
    """Fit, and sample if need be, the one method that `settings` names."""
    (method,) = settings.chosen_methods
    run = MethodRun(
        observations, settings, method, fit_steps(observations, settings, method, runner)
    )
    if run.is_sampled:
        chains: dict[int, list[Callable[[], Record]]] = defaultdict(list)
        records = sample_steps(
            observations, settings, method, run.fits, range(settings.chains), runner
        )
        for index, record in records:
            chains[index].append(runner.set_aside(record))
        run.chains_at = lambda index: [chain_of(fetch()) for fetch in chains[index]]
    return run


def check_members(settings: Analysis, targets: xr.Dataset) -> None:
    size = targets.sizes.get("point") or targets.sizes["lat"] * targets.sizes["lon"]
    if size * settings.members > _MOST_MEMBER_VALUES:
        raise InputError(
            f"{settings.members:,} members of {size:,} targets pass the limit of "
            f"{_MOST_MEMBER_VALUES:,} values a step. Ask for fewer members or a coarser target."
        )


def _predict_each(request: _Request, block: list[Fitted]) -> Record:
    records = []
    while block:
        # A step's factor is freed before the next is made.
        fitted, block = replace(block[0]), block[1:]
        try:
            found = {} if fitted.status else _predict(request, fitted)
        except (np.linalg.LinAlgError, InputError) as error:
            singular = (
                "The covariance is singular. Allow a larger nugget, or use the exponential kernel."
            )
            cause = str(error) if isinstance(error, InputError) else singular
            found = {"status": np.array(int(Status.FIT_FAILED)), "warning": np.array(cause)}
        records.append(_blank(request) | fitted.summary() | found)
    return stack(records)


def _blank(request: _Request) -> Record:
    size = len(request.points)
    record = {name: np.broadcast_to(np.nan, size) for name in Prediction._fields}
    if members := request.settings.members:
        record["members"] = np.broadcast_to(np.float32(np.nan), (members, size))
    if request.areas:
        record["area_means"] = np.full((4, len(request.areas.boxes)), np.nan)
    return record | (skill.no_evidence() if request.edges is not None else {})


def _predict(request: _Request, fitted: Fitted) -> Record:
    settings = request.settings
    record = fitted.predict(request.points, settings, latent=settings.predict == "latent")._asdict()
    if settings.members:
        record["members"] = fitted.members(request.points, settings).astype(np.float32)
    if request.areas:
        record["area_means"] = fitted.area_means(request.areas, record["estimate"], settings)
    if request.edges is not None:
        record |= skill.gather_evidence(fitted, settings, request.edges)
    masked = record["constraint"] < settings.mask_below
    for name in set(_FIELDS) & set(record) - {"constraint"}:
        record[name][..., masked] = np.nan
    return record
