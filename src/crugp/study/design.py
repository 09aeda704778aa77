"""The design of the simulation study: the paper's Table 1, its figures, and what a job is.

Snakemake imports this to plan, so it stays free of numerical libraries.
"""

import json
from itertools import product
from typing import NamedTuple, Self

# The numbers from here to PRIORS are the paper's.
SIDE = 8  # The field is simulated on a unit grid of SIDE × SIDE points.
HELD_OUT = 10  # So many of those points are predicted, and the others are observed.
REPLICATES = 100  # Data sets simulated for each combination of true values.
LEVEL = 0.95  # The coverage that the intervals claim.
TAU2 = 1.0
BETAS = (0.001, 0.01, 0.1, 0.5, 1.0, 2.0)
LOCATION_VARIANCES = (0.0001, 0.01, 0.1, 0.5, 1.0)
NUGGETS = (0.0001, 0.01, 0.1, 0.5, 1.0)
# The ranges of the flat priors, which also bound a kriging fit.
PRIORS = {"tau2": (0.0, 10.0), "beta": (0.0005, 3.0), "nugget": (0.0, 10.0)}

# A method is either told the true τ², β and σ²ₓ, or estimates them. It is always told σ²ᵤ.
REGIMES = ("known", "estimated")

# The paper's heat maps show only these nuggets.
RMSE_NUGGETS = (0.0001, 0.1)
COVERAGE_NUGGETS = (0.0001, 1.0)
PLOTTED_NUGGETS = tuple(sorted({*RMSE_NUGGETS, *COVERAGE_NUGGETS}))

# The figures, by the names of their files. Each heat map has what it shows beside its name.
THEORY_FIGURES = ("c_and_k", "kale_and_kile", "one_more_observation", "two_point_modes")
RMSE_FIGURES = {
    f"rmse_{regime}_nugget_{nugget}": (regime, nugget)
    for regime, nugget in product(REGIMES, RMSE_NUGGETS)
}
COVERAGE_FIGURES = {
    f"coverage_{regime}_{method}": (regime, method)
    for regime, method in product(REGIMES, ("kile", "kale", "hmc"))
}
SIMULATION_FIGURES = ("table1", "sample_fields", *RMSE_FIGURES, *COVERAGE_FIGURES)


class Combination(NamedTuple):
    """One combination of true β, σ²ᵤ and σ²ₓ. It is one cell of a heat map, so is called `cell`."""

    beta: float
    location_variance: float
    nugget: float


# Where the paper finds that location error matters most, and where sampling is hardest.
HEADLINE = Combination(beta=0.1, location_variance=1.0, nugget=0.0001)


class Effort(NamedTuple):
    """How hard HMC works on one data set. `warmup` and `draws` are for each chain."""

    chains: int
    warmup: int
    draws: int
    # With estimated parameters, a draw of NUTS takes fewer than 2 ** max_depth steps.
    max_depth: int = 10
    # With known parameters, chains that fail their checks go on to `stretch` times `draws`.
    stretch: int = 1


class Batch(NamedTuple):
    """One job of the workflow: data sets to simulate, and the way to predict them."""

    regime: str
    # Each data set is named by its combination and the number of its replicate.
    data_sets: tuple[tuple[Combination, int], ...]
    # With an effort the job runs HMC, and without one it runs KILE and KALE.
    effort: Effort | None

    def to_json(self) -> str:
        """Return the batch as text, which Snakemake can compare with the last run's."""
        return json.dumps(self)

    @classmethod
    def from_json(cls, text: str) -> Self:
        """Rebuild a batch from the text that `to_json` gave."""
        regime, listed, effort = json.loads(text)
        data_sets = tuple((Combination(*cell), number) for cell, number in listed)
        return cls(regime, data_sets, Effort(*effort) if effort else None)


def cells(nuggets: tuple[float, ...] = NUGGETS) -> tuple[Combination, ...]:
    """Return every combination of the paper's β and σ²ᵤ with one of `nuggets`."""
    return tuple(Combination(*values) for values in product(BETAS, LOCATION_VARIANCES, nuggets))
