"""The sample stage: HMC chains for each step that has a kriging fit."""

import logging
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from crugp.analysis.fit_stage import StepFit, batches, fitted_steps
from crugp.config.analysis import Analysis
from crugp.execution.runner import Runner
from crugp.inference.hmc.diagnostics import DIVERGED, diagnose
from crugp.inference.hmc.posterior import (
    DRAWS,
    WARMUP,
    Chain,
    Pause,
    Posterior,
    check_samplable,
    joined,
)
from crugp.inference.problem import Model, Observations
from crugp.progress import progress
from crugp.steps.reader import Step
from crugp.steps.setup import Setup

log = logging.getLogger(__name__)

# A map of more values mixes only a few hundred draws, so its chains stop once they converge.
_LARGE = 400
_BRIEF = 120, 200  # The warm-up, and the draws of the first turn.
_DRAWS_A_TURN, _MOST_TURNS = 100, 7


def sampled_model(setup: Setup, fits: list[StepFit], index: int) -> Model:
    """Pooled parameters are held at their kriging values, and only the locations are sampled."""
    model = setup.model(index)
    fixed = fits[index].estimate.parameters._asdict()
    return replace(model, fixed=fixed) if setup.is_pooled else model


def sample_steps(
    setup: Setup, fits: list[StepFit], runner: Runner
) -> Iterator[tuple[int, list[Chain]]]:
    """Yield each fitted step's index with its chains."""
    fitted, count = fitted_steps(fits), setup.settings.chains
    _announce(setup, fits)
    tasks = (task for step in setup.steps(fitted) for task in _tasks(setup, fits, step))
    total = len(fitted) * count
    results = progress(runner.map(_sample, tasks, total), f"sample {setup.method}", total)
    for step, runs in zip(setup.steps(fitted), batches(results, count), strict=True):
        chains = [chain for chain, _ in runs]
        for turn in range(1, _MOST_TURNS if _is_auto(setup.settings, step) else 1):
            model = sampled_model(setup, fits, step.index)
            found = diagnose(Posterior(model, step.data, chains))
            # More draws do not cure divergences.
            if all(problem.endswith(DIVERGED) for problem in found.problems):
                break
            log.info("%s: %s, so the chains go on", setup.method, found.problems[0])
            more = _tasks(setup, fits, step, turn, [pause for _, pause in runs])
            runs = list(runner.map(_sample, more, count))
            chains = [joined(chain, run[0]) for chain, run in zip(chains, runs, strict=True)]
        yield step.index, chains


def _is_auto(settings: Analysis, step: Step) -> bool:
    return settings.draws == "auto" or (settings.draws is None and len(step.data) > _LARGE)


def _effort(settings: Analysis, step: Step) -> tuple[int, int]:
    """The warm-up and the draws of a chain, at first."""
    warmup, draws = _BRIEF if _is_auto(settings, step) else (WARMUP, DRAWS)
    return settings.warmup or warmup, settings.draws if isinstance(settings.draws, int) else draws


def _tasks(
    setup: Setup,
    fits: list[StepFit],
    step: Step,
    turn: int = 0,
    pauses: Sequence[Pause | None] = (),
) -> Iterator[tuple[Model, Observations, dict[str, Any]]]:
    settings, model = setup.settings, sampled_model(setup, fits, step.index)
    warmup, draws = _effort(settings, step)
    for chain in range(settings.chains):
        options = {
            "seed": (settings.seed, step.key, chain) + (turn,) * bool(turn),
            "warmup": warmup,
            "draws": _DRAWS_A_TURN if turn else draws,
            "estimate": fits[step.index].estimate,
            "target_accept": settings.target_accept,
            "label": f"{setup.method} chain {chain}",
            "resume": pauses[chain] if pauses else None,
        }
        yield model, step.data, options


def _sample(
    model: Model, data: Observations, options: dict[str, Any]
) -> tuple[Chain, Pause | None]:
    from crugp.inference.hmc.sampler import run_chain

    return run_chain(model, data, **options)


def _announce(setup: Setup, fits: list[StepFit]) -> None:
    """Say how long sampling will take, from one timed gradient at a few sizes."""
    from crugp.inference.hmc.placed_likelihood import DENSE_UP_TO, PlacedLikelihood
    from crugp.inference.hmc.walk import usual_depth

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
        leaps = 2 ** usual_depth(2 * likelihood.stations.moving.size) - 1
        leaps *= sum(_effort(settings, step))
        seconds.append((time.perf_counter() - start) * leaps)
    minutes = np.mean(seconds) * len(fitted) / 60
    log.info(
        "%s: sampling %d field(s), solver: %s, will take about %s a chain on one core",
        *(setup.method, len(fitted), " and ".join(sorted(solvers))),
        f"{minutes / 60:.1f} hours" if minutes > 120 else f"{max(minutes, 0.1):.1f} minutes",
    )
