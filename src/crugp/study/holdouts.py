"""How the kriging results with known parameters depend on which 10 points are held out.

These RMSEs are exact, so they also check the simulated ones.
"""

import numpy as np
import pandas as pd

from crugp import gp
from crugp.study.design import HEADLINE, LEVEL, Combination
from crugp.study.replicates import MODEL, layout, true_parameters

# Choices of the held-out points to compare. More would find rarer extremes, and take longer.
_LAYOUTS = 200
# Draws of the location errors behind each coverage, which alone has no closed form.
_DRAWS = 200


def exact_scores(seed: int, cell: Combination, draws: int = _DRAWS) -> dict[str, float]:
    """Return the RMSEs of KILE and KALE, and KILE's coverage, for the layout that `seed` gives.

    An RMSE is √(MSE − σ²ₓ), with the MSE averaged over the targets. The coverage is averaged over
    `draws` draws of the location errors.
    """
    observed, targets = layout(seed)
    parameters = true_parameters(cell)
    sites = gp.Sites.in_plane(observed, cell.location_variance)
    # None of these scores depends on the values.
    data = gp.Observations(sites, np.zeros(len(sites)))

    kile = gp.kile_error(MODEL, data, parameters, targets, LEVEL, draws=draws)
    kile_rmse = np.sqrt(kile.mse.mean() - cell.nugget)
    # KALE's own variance is its true MSE, and has no nugget in it.
    _, kale_mse = gp.Kriging(MODEL, data, parameters).moments(sites.exact(targets))
    kale_rmse = np.sqrt(kale_mse.mean())
    return {
        "kile_rmse": kile_rmse,
        "kale_rmse": kale_rmse,
        "rmse_ratio": kale_rmse / kile_rmse,
        "kile_coverage": kile.coverage.mean(),
    }


def compare_layouts(first_seed: int) -> pd.DataFrame:
    """Score the headline combination under the study's own seed and those after it, a row each."""
    seeds = range(first_seed, first_seed + _LAYOUTS)
    return pd.DataFrame(
        {"seed": seed, **HEADLINE._asdict(), **exact_scores(seed, HEADLINE)} for seed in seeds
    )
