"""How the kriging results with known parameters depend on which 10 points are held out.

These RMSEs are exact, so they also check the simulated ones.
"""

import numpy as np
import pandas as pd

from crugp import gp
from crugp.study.design import HEADLINE, LEVEL, Combination
from crugp.study.replicates import MODEL, layout, true_parameters

_LAYOUTS, _DRAWS = 200, 200


def exact_scores(seed: int, cell: Combination, draws: int = _DRAWS) -> dict[str, float]:
    """Adjusted RMSEs, and KILE's coverage averaged over `draws` of the location errors."""
    (observed, targets), parameters = layout(seed), true_parameters(cell)
    sites = gp.Sites.in_plane(observed, cell.location_variance)
    data = gp.Observations(sites, np.zeros(len(sites)))
    kile = gp.kile_error(MODEL, data, parameters, targets, LEVEL, draws=draws)
    _, kale_mse = gp.Kriging(MODEL, data, parameters).moments(sites.exact(targets))
    kile_rmse, kale_rmse = np.sqrt([kile.mse.mean() - cell.nugget, kale_mse.mean()])
    return {
        "kile_rmse": kile_rmse,
        "kale_rmse": kale_rmse,
        "rmse_ratio": kale_rmse / kile_rmse,
        "kile_coverage": kile.coverage.mean(),
    }


def compare_layouts(first_seed: int) -> pd.DataFrame:
    """The paper's headline combination under the study's own seed, and under those that follow."""
    seeds = range(first_seed, first_seed + _LAYOUTS)
    return pd.DataFrame(
        {"seed": s, **HEADLINE._asdict(), **exact_scores(s, HEADLINE)} for s in seeds
    )
