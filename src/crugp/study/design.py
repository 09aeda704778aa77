"""The paper's Table 1, the presets, and their division into jobs.

Snakemake imports this to plan, so it stays free of numerical libraries.
"""

import json
from itertools import product
from typing import NamedTuple, Self

from crugp.config.study import SimulationSettings

SIDE, HELD_OUT, REPLICATES, LEVEL = 8, 10, 100, 0.95
TAU2 = 1.0
BETAS = (0.001, 0.01, 0.1, 0.5, 1.0, 2.0)
LOCATION_VARIANCES = NUGGETS = (0.0001, 0.01, 0.1, 0.5, 1.0)
PLOTTED_NUGGETS = (0.0001, 0.1, 1.0)
PRIORS = {"tau2": (0.0, 10.0), "beta": (0.0005, 3.0), "nugget": (0.0, 10.0)}
REGIMES = ("known", "estimated")

THEORY_FIGURES = ("c_and_k", "kale_and_kile", "one_more_observation", "two_point_modes")
RMSE_FIGURES = {f"rmse_{r}_nugget_{n}": (r, n) for r, n in product(REGIMES, PLOTTED_NUGGETS[:2])}
COVERAGE_FIGURES = {
    f"coverage_{regime}_{method}": (regime, method)
    for regime, method in product(REGIMES, ("kile", "kale", "hmc"))
}
SIMULATION_FIGURES = ("table1", "sample_fields", *RMSE_FIGURES, *COVERAGE_FIGURES)


class Cell(NamedTuple):
    """One combination of true values, which is one cell of a heat map."""

    beta: float
    location_variance: float
    nugget: float


class Effort(NamedTuple):
    """How hard HMC works on one data set."""

    chains: int
    warmup: int
    draws: int
    max_depth: int


class Plan(NamedTuple):
    """Part of a preset: data sets that HMC predicts or, without an `effort`, both krigings."""

    name: str
    regime: str
    cells: tuple[Cell, ...]
    replicates: int
    batch: int  # Data sets a job: enough that starting and compiling are a small share of it.
    effort: Effort | None = None


class Batch(NamedTuple):
    """One job. A data set is a cell and the number of a replicate."""

    regime: str
    data_sets: tuple[tuple[Cell, int], ...]
    effort: Effort | None

    def to_json(self) -> str:
        """Text, which Snakemake can compare with the last run's."""
        return json.dumps(self)

    @classmethod
    def from_json(cls, text: str) -> Self:
        regime, listed, effort = json.loads(text)
        data_sets = tuple((Cell(*cell), number) for cell, number in listed)
        return cls(regime, data_sets, Effort(*effort) if effort else None)


def cells(nuggets: tuple[float, ...] = NUGGETS) -> tuple[Cell, ...]:
    return tuple(Cell(*values) for values in product(BETAS, LOCATION_VARIANCES, nuggets))


def _kriging(nuggets: tuple[float, ...]) -> list[Plan]:
    return [
        Plan("kriging", "known", cells(nuggets), REPLICATES, batch=15_000),
        Plan("kriging", "estimated", cells(nuggets), REPLICATES, batch=1500),
    ]


# Where the paper finds that location error matters most, and where sampling is hardest.
HEADLINE = Cell(beta=0.1, location_variance=1.0, nugget=0.0001)
_NOISIER = (Cell(0.1, 1.0, 0.1), Cell(0.001, 1.0, 0.1), Cell(0.1, 1.0, 1.0))
_BRIEF, _PAPERS = Effort(4, 80, 120, max_depth=7), Effort(4, 500, 2500, max_depth=10)
PRESETS = {
    "default": [
        # Each draw takes 255 steps here, and separate chains explore more than longer ones.
        Plan("hmc_headline", "known", (HEADLINE,), 16, 4, Effort(4, 20, 40, max_depth=8)),
        Plan("hmc_headline", "estimated", (HEADLINE,), 16, 16, _BRIEF),
        *(Plan("hmc", regime, _NOISIER, 8, 24, _BRIEF) for regime in REGIMES),
        *_kriging(PLOTTED_NUGGETS),
    ],
    "full": [
        *(Plan("hmc", regime, cells(), REPLICATES, 15, _PAPERS) for regime in REGIMES),
        *_kriging(NUGGETS),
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


def _adjusted(plan: Plan, settings: SimulationSettings) -> Plan:
    """The plan with the user's changes. HMC predicts only data sets that kriging does too."""
    kriged = settings.replicates or REPLICATES
    if plan.effort is None:
        return plan._replace(replicates=kriged)
    wanted = plan.replicates if settings.hmc_replicates is None else settings.hmc_replicates
    changes = settings.model_dump(include={"warmup", "draws"}, exclude_none=True)
    return plan._replace(replicates=min(wanted, kriged), effort=plan.effort._replace(**changes))
