"""The predict stage: any of a method's maps, area means and skill, block by block."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr

from crugp.analysis.fit_stage import StepFit, batches
from crugp.analysis.sample_stage import sampled_model
from crugp.data.targets import Targets
from crugp.errors import InputError
from crugp.execution.runner import Arrays, Runner, concatenate, stack
from crugp.inference.hmc.posterior import Chain
from crugp.inference.mixtures import Prediction
from crugp.means.area_pieces import Pieces
from crugp.means.areas import Area
from crugp.output.datasets import method_dataset, parameter_units
from crugp.output.draws import posterior_tree
from crugp.progress import progress
from crugp.skill import evidence
from crugp.skill.tallies import Bins, compact
from crugp.steps.map_targets import MapTargets
from crugp.steps.predictors import StepPredictor
from crugp.steps.provenance import provenance
from crugp.steps.reader import Status, Step, labels_of
from crugp.steps.setup import Setup

log = logging.getLogger(__name__)

_VALUES_A_BLOCK, _STEPS_A_BLOCK = 2**23, 12
_FIELDS = (*Prediction._fields, "members")
_SINGULAR = "The covariance is singular. Allow a larger nugget, or use the exponential kernel."

# What receives a method's file, in blocks of steps. The last block has the final attributes.
Sink = Callable[[Iterator[xr.Dataset]], None]


@dataclass(frozen=True)
class _Request:
    """What to make of each step. Skill is assessed if there are `bins` to sum it in."""

    targets: MapTargets | None
    areas: list[Pieces]
    bins: Bins | None


@dataclass(frozen=True)
class Reconstruction:
    """One method fitted to some observations, ready to predict."""

    setup: Setup
    fits: list[StepFit]
    chains_at: Callable[[int], Sequence[Chain]] = field(default=lambda index: ())

    def predict(
        self,
        runner: Runner,
        maps: tuple[Targets, Sink] | None = None,
        areas: dict[str, Area] | None = None,
        *,
        assess: bool = False,
    ) -> Arrays:
        """Send any `maps` of those targets to their sink, and return a summary, one row a step."""
        setup, summaries = self.setup, list[Arrays]()
        areas, bins = areas or {}, Bins.of(setup.observations) if assess else None
        used = [area.targets for area in areas.values()] + ([maps[0]] if maps else [])

        def request(step: int) -> _Request:
            targets = MapTargets.of(maps[0], setup.settings, step) if maps else None
            return _Request(targets, [a.for_step(step) for a in areas.values()], bins)

        blocks = self._blocks(request, runner, varies=any(each.varies for each in used))

        def datasets(layout: xr.Dataset) -> Iterator[xr.Dataset]:
            attributes, stop = self._attributes, 0
            for block in blocks:
                summaries.append({name: block[name] for name in block if name not in _FIELDS})
                start, stop = stop, stop + len(block["status"])
                if stop == len(setup):
                    attributes |= self._warning(concatenate(summaries))
                part = setup.observations.isel(time=slice(start, stop))
                described = setup.settings, setup.method, setup.parameters
                yield method_dataset(block, part, layout, *described).assign_attrs(attributes)

        if maps:
            maps[1](datasets(maps[0].layout))
        else:
            summaries += blocks
            self._warning(concatenate(summaries))
        return concatenate(summaries)

    def describe(self) -> Arrays:
        """The parameters and diagnostics of every step."""
        return stack([self.predictor(step).summary() for step in self.setup.steps()])

    def posterior(self) -> xr.DataTree:
        setup, sampled = self.setup, [fit.status == Status.FINE for fit in self.fits]
        units = parameter_units(setup.observations, setup.settings, setup.parameters)
        return posterior_tree(sampled, self.chains_at, units, self._attributes, setup.observations)

    @property
    def _attributes(self) -> dict[str, object]:
        setup = self.setup
        return provenance(setup.observations, setup.settings) | {"method": setup.method}

    def _blocks(
        self, request_at: Callable[[int], _Request], runner: Runner, *, varies: bool
    ) -> Iterator[Arrays]:
        """Where covariates vary with time, each step has a request and a block of its own."""
        setup, request = self.setup, request_at(0)
        length = _VALUES_A_BLOCK // (len(request.targets or [0]) * (5 + setup.settings.members))
        length = 1 if setup.is_sampled or varies else int(np.clip(length, 1, _STEPS_A_BLOCK))
        predictors, total = map(self.predictor, setup.steps()), -(-len(setup) // length)
        tasks = (
            (request_at(block[0].step.index) if varies else request, block)
            for block in batches(predictors, length)
        )
        yield from progress(
            runner.map(_predict_each, tasks, total), f"predict {setup.method}", total
        )

    def predictor(self, step: Step) -> StepPredictor:
        fit, model = self.fits[step.index], sampled_model(self.setup, self.fits, step.index)
        chains = () if fit.status else self.chains_at(step.index)
        return StepPredictor(step, model, fit, self.setup.settings, chains)

    def _warning(self, summary: Arrays) -> dict[str, str]:
        """Log what went wrong in any step, and give it as an attribute."""
        observations, texts = self.setup.observations, []
        if (flagged := np.flatnonzero(summary["warning"] != "")).size:
            text = str(summary["warning"][flagged[0]])
            if not np.isin(summary["status"], (Status.FINE, Status.NOT_CONVERGED)).any():
                raise InputError(f"{observations.attrs['source']}: {text}")
            if len(self.setup) > 1:
                first = labels_of(observations)[flagged[0]]
                text = f"{len(flagged)} step(s) have a warning, the first in {first}. {text}"
            texts.append(text)
        if "negative" in summary and (share := _wrongly_negative(summary, observations)):
            texts.append(
                f"No value is below zero, but {100 * share:.2g}% of the estimates are. For an "
                "amount such as rainfall, set `transform: sqrt`."
            )
        for text in texts:
            log.warning("%s: %s", self.setup.method, text)
        return {"warning": " ".join(texts)} if texts else {}


def _wrongly_negative(summary: Arrays, observations: xr.Dataset) -> float:
    """The share of the estimates that are negative, if the quantity seems unable to be."""
    below, mapped, negative_values = summary["negative"].sum(0)
    is_signed = (
        observations.attrs["is_anomaly"] or "units_metadata" in observations["observed"].attrs
    )
    return 0.0 if is_signed or negative_values or not below else below / mapped


def _predict_each(request: _Request, block: list[StepPredictor]) -> Arrays:
    rows = []
    while block:
        # A step's factor is freed before the next is made.
        predictor, block = replace(block[0]), block[1:]
        try:
            found = {} if predictor.fit.status else _predict(request, predictor)
        except (np.linalg.LinAlgError, InputError) as error:
            cause = str(error) if isinstance(error, InputError) else _SINGULAR
            found = {"status": np.array(int(Status.FIT_FAILED)), "warning": np.array(cause)}
        rows.append(_blank(request, predictor.settings.members) | predictor.summary() | found)
    return compact(stack(rows))


def _blank(request: _Request, members: int) -> Arrays:
    row: Arrays = {"area_means": np.full((4, len(request.areas)), np.nan)}
    if request.targets is not None:
        size = len(request.targets)
        row |= {name: np.broadcast_to(np.nan, size) for name in Prediction._fields}
        row["negative"] = np.zeros(3)
        if members:
            row["members"] = np.broadcast_to(np.float32(np.nan), (members, size))
    return row | (evidence.no_evidence(request.bins) if request.bins is not None else {})


def _predict(request: _Request, predictor: StepPredictor) -> Arrays:
    targets = request.targets
    row = _map(targets, predictor) if targets and len(targets.sites) else {}
    if request.areas:
        row["area_means"] = np.transpose([predictor.area_mean(area) for area in request.areas])
    if request.bins is not None:
        row |= evidence.gather_evidence(predictor, request.bins)
    return row


def _map(targets: MapTargets, predictor: StepPredictor) -> Arrays:
    settings, fields = predictor.settings, predictor.predict(targets.sites)._asdict()
    if settings.members:
        fields["members"] = predictor.members(targets.sites).astype(np.float32)
    masked = fields["constraint"] < settings.mask_below
    for name in set(fields) - {"constraint"}:
        fields[name][..., masked] = np.nan
    values, estimates = predictor.step.data.values, fields["estimate"][~masked]
    below = np.sum(estimates < -1e-6 * np.abs(values).max())
    fields = {name: targets.spread(field) for name, field in fields.items()}
    return fields | {"negative": np.array([below, len(estimates), np.sum(values < 0)], float)}
