"""The paper's Table 1, its figures, and what a job is.

Snakemake imports this to plan, so it stays free of numerical libraries.
"""

import json
from itertools import product
from typing import NamedTuple, Self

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


class Combination(NamedTuple):
    """One combination of true values, which is one cell of a heat map."""

    beta: float
    location_variance: float
    nugget: float


class Effort(NamedTuple):
    """How hard HMC works on one data set."""

    chains: int
    warmup: int
    draws: int
    max_depth: int = 10  # Of NUTS, which samples where parameters are estimated.
    stretch: int = 1  # Where they are known, failing chains go on to this many times `draws`.


class Batch(NamedTuple):
    """One job. A data set is a cell and the number of a replicate."""

    regime: str
    data_sets: tuple[tuple[Combination, int], ...]
    effort: Effort | None

    def to_json(self) -> str:
        """Text, which Snakemake can compare with the last run's."""
        return json.dumps(self)

    @classmethod
    def from_json(cls, text: str) -> Self:
        regime, listed, effort = json.loads(text)
        data_sets = tuple((Combination(*cell), number) for cell, number in listed)
        return cls(regime, data_sets, Effort(*effort) if effort else None)


def cells(nuggets: tuple[float, ...] = NUGGETS) -> tuple[Combination, ...]:
    return tuple(Combination(*values) for values in product(BETAS, LOCATION_VARIANCES, nuggets))


# Where the paper finds that location error matters most, and where sampling is hardest.
HEADLINE = Combination(beta=0.1, location_variance=1.0, nugget=0.0001)
