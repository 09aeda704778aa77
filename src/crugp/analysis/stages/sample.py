"""The sample stage: HMC chains for each step that has a kriging fit."""

import logging
import time
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from crugp.analysis.pipeline import Job
from crugp.analysis.sequence import FIT
from crugp.analysis.stages.fit import setup_of
from crugp.config.analysis import Analysis
from crugp.execution.blocks import batches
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
from crugp.steps.fits import StepFit, fitted_steps
from crugp.steps.reader import Step
from crugp.steps.setup import Setup

log = logging.getLogger(__name__)


class _ChainLength(NamedTuple):
    warmup: int
    draws: int


# A map of more values mixes only a few hundred draws, so its chains stop once they converge.
_AUTO_ABOVE_VALUES = 400
# Under `draws: auto`, four chains of 200 can reach the least ESS of 400. Six more turns make 800.
_FIRST_TURN = _ChainLength(warmup=120, draws=200)
_DRAWS_A_TURN = 100
_MOST_TURNS = 7


def run(job: Job) -> Iterator[tuple[str, list[Chain]]]:
    """Yield the index of each fitted step, as text, with its chains."""
    setup = setup_of(job)
    fits: list[StepFit] = job.result(FIT)
    fitted = fitted_steps(fits)
    count = setup.settings.chains
    _announce(setup, fits)
    tasks = (task for step in setup.steps(fitted) for task in _tasks(setup, fits, step))
    total = len(fitted) * count
    first_turns = progress(job.runner.map(_sample, tasks, total), f"sample {setup.method}", total)
    for step, runs in zip(setup.steps(fitted), batches(first_turns, count), strict=True):
        chains = [chain for chain, _ in runs]
        turns = _MOST_TURNS if _is_auto(setup.settings, step) else 1
        for turn in range(1, turns):
            model = setup.model_after(fits[step.index], step.index)
            problems = diagnose(Posterior(model, step.data, chains)).problems
            # More draws do not cure divergences.
            if all(problem.endswith(DIVERGED) for problem in problems):
                break
            log.info("%s: %s, so the chains go on", setup.method, problems[0])
            more = _tasks(setup, fits, step, turn, pauses=[pause for _, pause in runs])
            runs = list(job.runner.map(_sample, more, count))
            chains = [joined(chain, added) for chain, (added, _) in zip(chains, runs, strict=True)]
        yield str(step.index), chains


def _is_auto(settings: Analysis, step: Step) -> bool:
    """Whether the step's chains run in turns until they converge."""
    if settings.draws is None:
        return len(step.data) > _AUTO_ABOVE_VALUES
    return settings.draws == "auto"


def _first_length(settings: Analysis, step: Step) -> _ChainLength:
    """How long a chain runs before it is first checked."""
    usual = _FIRST_TURN if _is_auto(settings, step) else _ChainLength(WARMUP, DRAWS)
    draws = settings.draws if isinstance(settings.draws, int) else usual.draws
    return _ChainLength(settings.warmup or usual.warmup, draws)


def _tasks(
    setup: Setup,
    fits: list[StepFit],
    step: Step,
    turn: int = 0,
    pauses: Sequence[Pause | None] = (),
) -> Iterator[tuple[Model, Observations, dict[str, Any]]]:
    """The arguments of `_sample` for each chain of a step. Later turns go on from `pauses`."""
    settings = setup.settings
    fit = fits[step.index]
    model = setup.model_after(fit, step.index)
    length = _first_length(settings, step)
    for chain in range(settings.chains):
        seed = (settings.seed, step.period.seed_key, chain)
        options = {
            "seed": (*seed, turn) if turn else seed,
            "warmup": length.warmup,
            "draws": _DRAWS_A_TURN if turn else length.draws,
            "estimate": fit.estimate,
            "target_accept": settings.target_accept,
            "label": f"{setup.method} chain {chain}",
            "resume": pauses[chain] if pauses else None,
        }
        yield model, step.data, options


def _sample(
    model: Model, data: Observations, options: dict[str, Any]
) -> tuple[Chain, Pause | None]:
    from crugp.inference.hmc.sampler import run_chain  # Only a process that samples loads JAX.

    return run_chain(model, data, **options)


def _announce(setup: Setup, fits: list[StepFit]) -> None:
    """Say how long sampling will take, from one timed gradient at a few sizes."""
    from crugp.inference.hmc.placed_likelihood import DENSE_UP_TO

    fitted = fitted_steps(fits)
    by_size = fitted[np.argsort([fits[index].size for index in fitted])]
    # The middle steps of the smallest, the middle and the largest third.
    probes = np.unique(by_size[(np.array([1, 3, 5]) * len(fitted)) // 6])
    seconds = []
    solvers = set()
    for step in setup.steps(probes):
        model = setup.model_after(fits[step.index], step.index)
        check_samplable(model, step.data)
        solvers.add("vecchia" if model.uses_vecchia(step.data.sites, DENSE_UP_TO) else "dense")
        draws = sum(_first_length(setup.settings, step))
        seconds.append(draws * _seconds_a_draw(model, step.data, fits[step.index]))
    minutes = np.mean(seconds) * len(fitted) / 60
    log.info(
        "%s: sampling %d field(s), solver: %s, will take about %s a chain on one core",
        setup.method,
        len(fitted),
        " and ".join(sorted(solvers)),
        f"{minutes / 60:.1f} hours" if minutes > 120 else f"{max(minutes, 0.1):.1f} minutes",
    )


def _seconds_a_draw(model: Model, data: Observations, fit: StepFit) -> float:
    """The time of one gradient, times the leapfrog steps that a draw usually takes."""
    from crugp.inference.hmc.placed_likelihood import PlacedLikelihood
    from crugp.inference.hmc.walk import usual_depth

    # The stations rest on top of one another, which a nugget must make possible.
    likelihood = PlacedLikelihood(model, data, inflation=np.mean(data.values**2) + 1e-9)
    parameters = np.array(fit.estimate.parameters)
    likelihood(parameters, likelihood.stations.resting)  # The first call also compiles.
    start = time.perf_counter()
    likelihood(parameters, likelihood.stations.resting)
    elapsed = time.perf_counter() - start
    leapfrog_steps = 2 ** usual_depth(2 * likelihood.stations.moving.size) - 1
    return elapsed * leapfrog_steps
