"""The presets, and their division into jobs. A change here reruns only the jobs that it alters."""

from typing import NamedTuple

from crugp.config.study import SimulationSettings
from crugp.study.design import (
    HEADLINE,
    PLOTTED_NUGGETS,
    REGIMES,
    REPLICATES,
    Batch,
    Combination,
    Effort,
    cells,
)


class PresetPlan(NamedTuple):
    """Part of a preset: data sets that HMC predicts or, without an `effort`, both krigings."""

    name: str
    regime: str
    cells: tuple[Combination, ...]
    replicates: int
    batch: int  # Data sets a job: enough that starting and compiling are a small share of it.
    effort: Effort | None = None


_PLOTTED = cells(PLOTTED_NUGGETS)
_OTHERS = tuple(cell for cell in _PLOTTED if cell != HEADLINE)
# With estimated parameters, short NUTS runs can converge only where location error matters little.
_EASY = (Combination(0.001, 1.0, 0.1), Combination(0.001, 1.0, 1.0), Combination(1.0, 0.01, 0.0001))
_PAPERS = Effort(4, 500, 2500, stretch=8)
PRESETS = {
    "default": [
        PresetPlan(
            "hmc_headline", "known", (HEADLINE,), REPLICATES, 25, Effort(4, 60, 400, stretch=8)
        ),
        PresetPlan("hmc", "known", _OTHERS, 4, 2 * len(_OTHERS), Effort(4, 40, 150, stretch=80)),
        PresetPlan("hmc", "estimated", _EASY, 2, 24, Effort(4, 100, 300, max_depth=7)),
        PresetPlan("kriging", "known", _PLOTTED, REPLICATES, 15_000),
        PresetPlan("kriging", "estimated", _PLOTTED, 40, 1800),
    ],
    "full": [
        *(PresetPlan("hmc", regime, cells(), REPLICATES, 15, _PAPERS) for regime in REGIMES),
        PresetPlan("kriging", "known", cells(), REPLICATES, 15_000),
        PresetPlan("kriging", "estimated", cells(), REPLICATES, 1500),
    ],
}


def batches(settings: SimulationSettings) -> dict[str, Batch]:
    """Jobs by name. They take the replicates in order, so adding more keeps the full ones."""
    jobs = {}
    for usual in PRESETS[settings.preset]:
        plan = _adjusted(usual, settings)
        data_sets = [(cell, number) for number in range(plan.replicates) for cell in plan.cells]
        for index, start in enumerate(range(0, len(data_sets), plan.batch)):
            chosen = tuple(data_sets[start : start + plan.batch])
            jobs[f"{plan.name}_{plan.regime}_{index:04d}"] = Batch(plan.regime, chosen, plan.effort)
    return jobs


def _adjusted(plan: PresetPlan, settings: SimulationSettings) -> PresetPlan:
    """The plan with the user's changes. HMC predicts only data sets that kriging does too."""
    most = settings.replicates or REPLICATES
    if plan.effort is None:
        wanted = settings.replicates or max(plan.replicates, settings.hmc_replicates or 0)
        return plan._replace(replicates=min(wanted, most))
    wanted = plan.replicates if settings.hmc_replicates is None else settings.hmc_replicates
    changes = settings.model_dump(include={"warmup", "draws"}, exclude_none=True)
    return plan._replace(replicates=min(wanted, most), effort=plan.effort._replace(**changes))
