"""Check the samplers for known parameters against the library's NUTS, where NUTS mixes too."""

import time

import numpy as np
import pandas as pd

from crugp import gp
from crugp.model.geometry import Array
from crugp.study.design import LEVEL, Combination, Effort
from crugp.study.known.target_draws import TargetDraws
from crugp.study.known.until_converged import sampler_for
from crugp.study.methods import Row, run_known, run_nuts
from crugp.study.replicates import simulate

# The first two test the sampler of the field, and the last tests the sampler of the places.
_CELLS = (
    Combination(beta=0.1, location_variance=1.0, nugget=0.1),
    Combination(beta=0.1, location_variance=0.1, nugget=0.0001),
    Combination(beta=0.5, location_variance=0.1, nugget=0.0001),
)
# A draw of NUTS costs far more than one of ours, so its chains are shorter.
_NUTS_EFFORT = Effort(chains=4, warmup=40, draws=120, max_depth=7)
_OUR_EFFORT = Effort(chains=4, warmup=60, draws=500, stretch=4)


def compare_cells(seed: int) -> pd.DataFrame:
    """Compare the samplers with NUTS in each of three combinations, a row each."""
    # A tiny run comes first, so that less of the compiling falls in the timed ones.
    tiny = Effort(chains=2, warmup=20, draws=20)
    compare_samplers(seed, _CELLS[-1], nuts=tiny._replace(max_depth=1), ours=tiny)
    return pd.DataFrame(compare_samplers(seed, cell, _NUTS_EFFORT, _OUR_EFFORT) for cell in _CELLS)


def compare_samplers(seed: int, cell: Combination, nuts: Effort, ours: Effort) -> Row:
    """Run our sampler and NUTS on a cell's first data set, and return how well they agree.

    `difference_in_sds` is the root mean square, over the targets, of the difference between the two
    estimates in posterior sds. `expected_by_chance` is what Monte Carlo error alone would make it.
    """
    truth = simulate(seed, cell, 0)

    started = time.process_time()
    our_draws, our_checks = run_known(seed, cell, 0, ours)
    our_seconds = time.process_time() - started

    started = time.process_time()
    posterior = run_nuts(seed, cell, 0, "known", nuts)
    nuts_seconds = time.process_time() - started
    nuts_draws = _target_draws(posterior, truth.targets, np.random.default_rng(seed))
    nuts_checks = nuts_draws.check()

    found = our_draws.predict(cell.nugget, LEVEL)
    expected = nuts_draws.predict(cell.nugget, LEVEL)
    squared_difference = (found.estimate - expected.estimate) ** 2
    chance_variance = our_draws.mean_errors**2 + nuts_draws.mean_errors**2
    return cell._asdict() | {
        "sampler": sampler_for(cell).name,
        "difference_in_sds": np.mean(squared_difference / found.sd**2) ** 0.5,
        "expected_by_chance": np.mean(chance_variance / found.sd**2) ** 0.5,
        "sd_ratio": np.mean(found.sd / expected.sd),
        "rhat_max": our_checks.rhat_max,
        "nuts_rhat_max": nuts_checks.rhat_max,
        "ess_a_second": our_checks.ess_min / our_seconds,
        "nuts_ess_a_second": nuts_checks.ess_min / nuts_seconds,
    }


def _target_draws(posterior: gp.Posterior, targets: Array, rng: np.random.Generator) -> TargetDraws:
    """Krige the targets from every draw of NUTS, so that it can be checked as our samplers are."""
    sites = posterior.data.sites.exact(targets)
    every_draw = np.arange(len(posterior.weights))
    moments = np.array([kriging.moments(sites) for kriging in posterior.krigings(every_draw)])
    moments = moments.swapaxes(0, 1)  # The axes are now: mean or variance, draw, target.
    means, variances = moments.reshape(2, len(posterior.chains), -1, len(targets))
    return TargetDraws.from_normals(means, variances, rng)
