"""The samplers for known parameters beside the library's NUTS, in cells where that mixes too."""

import time

import numpy as np
import pandas as pd

from crugp.study.design import LEVEL, Combination, Effort
from crugp.study.known.target_draws import TargetDraws
from crugp.study.known.until_converged import sampler_for
from crugp.study.methods import Row, run_known, run_nuts
from crugp.study.replicates import simulate

_CELLS = (
    Combination(0.1, 1.0, 0.1),
    Combination(0.1, 0.1, 0.0001),
    Combination(0.5, 0.1, 0.0001),
)
_NUTS, _OURS = Effort(4, 40, 120, max_depth=7), Effort(4, 60, 500, stretch=4)


def compare_cells(seed: int) -> pd.DataFrame:
    compare_samplers(seed, _CELLS[-1], Effort(2, 20, 20, 1), Effort(2, 20, 20))  # To compile.
    return pd.DataFrame(compare_samplers(seed, cell, _NUTS, _OURS) for cell in _CELLS)


def compare_samplers(seed: int, cell: Combination, nuts: Effort, ours: Effort) -> Row:
    """On a cell's first data set. Differences are root mean squares over the targets."""
    truth, started = simulate(seed, cell, 0), time.process_time()
    draws, checks = run_known(seed, cell, 0, ours)
    between = time.process_time()
    posterior = run_nuts(seed, cell, 0, "known", nuts)
    ended = time.process_time()
    targets = truth.data.sites.exact(truth.targets)
    krigings = posterior.krigings(np.arange(len(posterior.weights)))
    moments = np.array([kriging.moments(targets) for kriging in krigings]).swapaxes(0, 1)
    means, variances = moments.reshape(2, nuts.chains, nuts.draws, -1)
    theirs = TargetDraws.from_normals(means, variances, np.random.default_rng(seed))
    their_checks = theirs.check()
    found, expected = draws.predict(cell.nugget, LEVEL), theirs.predict(cell.nugget, LEVEL)
    return cell._asdict() | {
        "sampler": sampler_for(cell).name,
        "difference_in_sds": np.mean((found.estimate - expected.estimate) ** 2 / found.sd**2)
        ** 0.5,
        "expected_by_chance": np.mean((draws.mean_errors**2 + theirs.mean_errors**2) / found.sd**2)
        ** 0.5,
        "sd_ratio": np.mean(found.sd / expected.sd),
        "rhat_max": checks.rhat_max,
        "nuts_rhat_max": their_checks.rhat_max,
        "ess_a_second": checks.ess_min / (between - started),
        "nuts_ess_a_second": their_checks.ess_min / (ended - between),
    }
