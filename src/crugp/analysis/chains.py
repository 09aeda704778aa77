"""The sample stage: HMC chains for each step that has a kriging fit."""

import logging
import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import xarray as xr

from crugp.analysis.fits import estimate_at
from crugp.analysis.runner import Record, Runner
from crugp.analysis.steps import Status, Step, model_of, steps_of
from crugp.config.analysis import Analysis
from crugp.inference.fitting import Estimate
from crugp.inference.hmc.posterior import Chain, check_samplable
from crugp.inference.problem import Model
from crugp.progress import progress

log = logging.getLogger(__name__)


def sampled_model(settings: Analysis, method: str, fits: Record, index: int) -> Model:
    """Pooled parameters are held at their kriging values, and only the locations are sampled."""
    model = model_of(settings, method)
    if settings.pooled and len(fits["status"]) > 1:
        return replace(model, fixed=estimate_at(fits, index).parameters._asdict())
    return model


def sample_steps(
    observations: xr.Dataset,
    settings: Analysis,
    method: str,
    fits: Record,
    chains: range,
    runner: Runner,
) -> Iterator[tuple[int, Record]]:
    """Yield each fitted step's index with each of its `chains` in turn."""
    fitted = np.flatnonzero(fits["status"] == Status.FINE)
    if 0 in chains:
        _announce(observations, settings, method, fits)
    tasks = (
        (
            sampled_model(settings, method, fits, step.index),
            step,
            estimate_at(fits, step.index),
            (settings.seed, step.key, chain),
            settings.warmup,
            settings.draws,
            f"{method} chain {chain}",
        )
        for step in steps_of(observations, settings, method, fitted)
        for chain in chains
    )
    total = len(fitted) * len(chains)
    results = progress(runner.map(_sample, tasks, total), f"sample {method}", total)
    yield from zip(np.repeat(fitted, len(chains)).tolist(), results, strict=True)


def chain_of(record: Record) -> Chain:
    return Chain(**record | {"every": int(record["every"])})  # type: ignore[arg-type]


def _sample(
    model: Model,
    step: Step,
    estimate: Estimate,
    seed: tuple[int, ...],
    warmup: int,
    draws: int,
    label: str,
) -> Record:
    from crugp.inference.hmc.sampler import sample_chain

    chain = sample_chain(
        model, step.data, seed=seed, warmup=warmup, draws=draws, estimate=estimate, label=label
    )
    return {name: np.asarray(value) for name, value in chain._asdict().items()}


def _announce(observations: xr.Dataset, settings: Analysis, method: str, fits: Record) -> None:
    """Say how long sampling will take, from one timed gradient at a few sizes."""
    from crugp.inference.hmc.likelihood import DENSE_UP_TO, PlacedLikelihood

    fitted = np.flatnonzero(fits["status"] == Status.FINE)
    by_size = fitted[np.argsort(fits["size"][fitted])]
    probes = np.unique(by_size[(np.array([1, 3, 5]) * len(fitted)) // 6])
    seconds = []
    for step in steps_of(observations, settings, method, probes):
        model = sampled_model(settings, method, fits, step.index)
        check_samplable(model, step.data)
        likelihood = PlacedLikelihood(model, step.data)
        state = estimate_at(fits, step.index).parameters, likelihood.stations.resting
        state = state[0]._replace(nugget=state[0].nugget + 0.01 * state[0].tau2), state[1]
        likelihood(*state)
        start = time.perf_counter()
        likelihood(*state)
        # NUTS takes about d^¼ times as many steps in d dimensions, in powers of two.
        leaps = 2 ** np.ceil(np.log2(3 * (2 * likelihood.stations.moving.size + 3) ** 0.25)) - 1
        seconds.append((time.perf_counter() - start) * leaps)
    minutes = np.mean(seconds) * len(fitted) * (settings.warmup + settings.draws) / 60
    solver = "vecchia" if model.uses_vecchia(step.data.sites, DENSE_UP_TO) else "dense"
    log.info(
        "%s: sampling %d field(s), solver: %s, will take about %s a chain on one core",
        *(method, len(fitted), solver),
        f"{minutes / 60:.1f} hours" if minutes > 120 else f"{max(minutes, 0.1):.1f} minutes",
    )
