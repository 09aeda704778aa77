"""The presets, and their division into jobs. A change here reruns only the jobs that it alters."""

from itertools import product
from typing import NamedTuple

from crugp.config.study import SimulationSettings
from crugp.study.design import (
    HEADLINE,
    PLOTTED_NUGGETS,
    REPLICATES,
    Batch,
    Combination,
    Effort,
    cells,
)


class PresetPlan(NamedTuple):
    """One part of a preset: some data sets, and the way to predict them."""

    name: str
    regime: str
    cells: tuple[Combination, ...]
    replicates: int
    # Enough data sets that starting and compiling are a small share of a job's time.
    data_sets_a_job: int
    # With an effort the data sets are predicted by HMC, and without one by KILE and KALE.
    effort: Effort | None = None


_PLOTTED = cells(PLOTTED_NUGGETS)
_PLOTTED_BUT_HEADLINE = tuple(cell for cell in _PLOTTED if cell != HEADLINE)
# With estimated parameters, short NUTS runs can converge only where location error matters little.
_EASY = (
    Combination(beta=0.001, location_variance=1.0, nugget=0.1),
    Combination(beta=0.001, location_variance=1.0, nugget=1.0),
    Combination(beta=1.0, location_variance=0.01, nugget=0.0001),
)
# The paper keeps 10,000 draws for each data set.
_PAPERS_EFFORT = Effort(chains=4, warmup=500, draws=2500, stretch=8)

# This preset spends its time on the paper's main claims, which concern the headline combination.
_DEFAULT = [
    PresetPlan(
        name="hmc_headline",
        regime="known",
        cells=(HEADLINE,),
        replicates=REPLICATES,
        data_sets_a_job=25,
        effort=Effort(chains=4, warmup=60, draws=400, stretch=8),
    ),
    PresetPlan(
        name="hmc",
        regime="known",
        cells=_PLOTTED_BUT_HEADLINE,
        replicates=4,
        data_sets_a_job=2 * len(_PLOTTED_BUT_HEADLINE),
        # Most of these converge at once, so the chains start short and may grow a long way.
        effort=Effort(chains=4, warmup=40, draws=150, stretch=80),
    ),
    PresetPlan(
        name="hmc",
        regime="estimated",
        cells=_EASY,
        replicates=2,
        data_sets_a_job=24,
        effort=Effort(chains=4, warmup=100, draws=300, max_depth=7),
    ),
    PresetPlan("kriging", "known", _PLOTTED, replicates=REPLICATES, data_sets_a_job=15_000),
    PresetPlan("kriging", "estimated", _PLOTTED, replicates=40, data_sets_a_job=1800),
]
# This preset is the paper's whole study.
_FULL = [
    PresetPlan("hmc", "known", cells(), REPLICATES, data_sets_a_job=15, effort=_PAPERS_EFFORT),
    PresetPlan("hmc", "estimated", cells(), REPLICATES, data_sets_a_job=15, effort=_PAPERS_EFFORT),
    PresetPlan("kriging", "known", cells(), REPLICATES, data_sets_a_job=15_000),
    PresetPlan("kriging", "estimated", cells(), REPLICATES, data_sets_a_job=1500),
]
PRESETS = {"default": _DEFAULT, "full": _FULL}


def batches(settings: SimulationSettings) -> dict[str, Batch]:
    """Return the study's jobs, by name.

    The jobs take the replicates in order. So asking for more replicates changes no job that was
    already full, and those are not run again.
    """
    jobs = {}
    for usual in PRESETS[settings.preset]:
        plan = _adjusted(usual, settings)
        data_sets = [(cell, number) for number, cell in product(range(plan.replicates), plan.cells)]
        size = plan.data_sets_a_job
        for index, start in enumerate(range(0, len(data_sets), size)):
            chosen = tuple(data_sets[start : start + size])
            jobs[f"{plan.name}_{plan.regime}_{index:04d}"] = Batch(plan.regime, chosen, plan.effort)
    return jobs


def _adjusted(plan: PresetPlan, settings: SimulationSettings) -> PresetPlan:
    """Return the plan with the user's changes to its replicates, warm-up and draws.

    HMC is compared with KALE on the same data sets, so it never gets more replicates than kriging.
    """
    most = settings.replicates or REPLICATES
    if plan.effort is None:
        wanted = settings.replicates or max(plan.replicates, settings.hmc_replicates or 0)
        return plan._replace(replicates=min(wanted, most))
    wanted = plan.replicates if settings.hmc_replicates is None else settings.hmc_replicates
    changes = settings.model_dump(include={"warmup", "draws"}, exclude_none=True)
    return plan._replace(replicates=min(wanted, most), effort=plan.effort._replace(**changes))
