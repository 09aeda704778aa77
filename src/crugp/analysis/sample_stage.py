"""The sample stage: HMC chains for each step that has a kriging fit."""

import logging
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from crugp.analysis.fit_stage import StepFit, fitted_steps
from crugp.analysis.runner import Runner
from crugp.analysis.setup import Setup
from crugp.inference.hmc.posterior import Chain, check_samplable
from crugp.inference.problem import Model, Observations
from crugp.progress import progress

log = logging.getLogger(__name__)


def sampled_model(setup: Setup, fits: list[StepFit], index: int) -> Model:
    """Pooled parameters are held at their kriging values, and only the locations are sampled."""
    model = setup.model(index)
    fixed = fits[index].estimate.parameters._asdict()
    return replace(model, fixed=fixed) if setup.is_pooled else model


def sample_steps(
    setup: Setup, fits: list[StepFit], chains: range, runner: Runner
) -> Iterator[tuple[int, Chain]]:
    """Yield each fitted step's index with each of its `chains` in turn."""
    fitted, settings = fitted_steps(fits), setup.settings
    if 0 in chains:
        _announce(setup, fits)
    effort = settings.model_dump(include={"warmup", "draws", "target_accept"})
    tasks = (
        (
            sampled_model(setup, fits, step.index),
            step.data,
            {
                "estimate": fits[step.index].estimate,
                "seed": (settings.seed, step.key, chain),
                "label": f"{setup.method} chain {chain}",
                **effort,
            },
        )
        for step in setup.steps(fitted)
        for chain in chains
    )
    total = len(fitted) * len(chains)
    results = progress(runner.map(_sample, tasks, total), f"sample {setup.method}", total)
    yield from zip(np.repeat(fitted, len(chains)).tolist(), results, strict=True)


def _sample(model: Model, data: Observations, options: dict[str, Any]) -> Chain:
    from crugp.inference.hmc.sampler import sample_chain

    return sample_chain(model, data, **options)


def _announce(setup: Setup, fits: list[StepFit]) -> None:
    """Say how long sampling will take, from one timed gradient at a few sizes."""
    from crugp.inference.hmc.placed_likelihood import DENSE_UP_TO, PlacedLikelihood

    fitted, settings = fitted_steps(fits), setup.settings
    by_size = fitted[np.argsort([fits[k].size for k in fitted])]
    probes = np.unique(by_size[(np.array([1, 3, 5]) * len(fitted)) // 6])
    seconds, solvers = [], set()
    for step in setup.steps(probes):
        model = sampled_model(setup, fits, step.index)
        check_samplable(model, step.data)
        solvers.add("vecchia" if model.uses_vecchia(step.data.sites, DENSE_UP_TO) else "dense")
        # The stations rest on top of one another, which a nugget must make possible.
        likelihood = PlacedLikelihood(
            model, step.data, inflation=np.mean(step.data.values**2) + 1e-9
        )
        state = np.array(fits[step.index].estimate.parameters), likelihood.stations.resting
        likelihood(*state)
        start = time.perf_counter()
        likelihood(*state)
        # NUTS takes about d^¼ times as many steps in d dimensions, in powers of two.
        leaps = 2 ** np.ceil(np.log2(3 * (2 * likelihood.stations.moving.size + 3) ** 0.25)) - 1
        seconds.append((time.perf_counter() - start) * leaps)
    minutes = np.mean(seconds) * len(fitted) * (settings.warmup + settings.draws) / 60
    log.info(
        "%s: sampling %d field(s), solver: %s, will take about %s a chain on one core",
        *(setup.method, len(fitted), " and ".join(sorted(solvers))),
        f"{minutes / 60:.1f} hours" if minutes > 120 else f"{max(minutes, 0.1):.1f} minutes",
    )
