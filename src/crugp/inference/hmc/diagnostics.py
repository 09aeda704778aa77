"""Whether chains can be trusted, by ArviZ's rank-normalised R-hat and bulk ESS.

Both are from Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021). ArviZ is slow to import, so it
is imported only when chains are judged.
"""

from typing import NamedTuple

import numpy as np

from crugp.inference.hmc.posterior import Posterior
from crugp.model.geometry import Array
from crugp.model.kernels import SquaredExponential

# These two are the limits that Vehtari and others recommend.
RHAT_BELOW = 1.01
ESS_AT_LEAST = 400
# The largest of hundreds passes 1.01 by chance, while chains in different modes go far past this.
_DISPLACEMENT_RHAT_BELOW = 1.1
# A rare divergence hardly moves a map, but more than this share suggest a region that is missed.
_DIVERGENT_SHARE = 0.005
# The data have told little of σ²ᵤ if its posterior keeps more than this share of its prior's sd.
_UNIDENTIFIED_WIDTH = 0.75
# The problem that reports divergences ends in these words.
DIVERGED = "draws diverged"


class Diagnostics(NamedTuple):
    """The result of `diagnose`: of the sampled parameters, or of the displacements if none is.

    Attributes
    ----------
    rhat_max
        The greatest R-hat.
    ess_min
        The least bulk effective sample size.
    divergences
        How many draws diverged.
    problems
        Each check that failed, in words. There are none if the chains converged.
    """

    rhat_max: float
    ess_min: float
    divergences: int
    problems: tuple[str, ...]

    @property
    def advice(self) -> str:
        """What to change, in the words of the config.

        Returns
        -------
        str
            Empty if there are no `problems`.
        """
        if any(problem.endswith(DIVERGED) for problem in self.problems):
            return (
                "More draws do not cure divergences. Take smaller steps with `target_accept: "
                "0.95`, or allow a larger nugget: a smooth kernel with none is all but singular."
            )
        return "Raise `draws` and `warmup`." if self.problems else ""


def diagnose(posterior: Posterior) -> Diagnostics:
    """Check whether chains have converged.

    Parameters
    ----------
    posterior
        The chains. One chain is split in halves.

    Returns
    -------
    Diagnostics
        `rhat_max`, `ess_min` and `divergences`; the `problems` found, if any; and `advice`.
    """
    model = posterior.model
    chains = posterior.chains
    free = np.append(model.free, "location_variance" in model.priors)
    # These two are shaped (chain, draw, quantity).
    z = np.array([chain.z.reshape(len(chain.z), chain.z[0].size) for chain in chains], float)
    judged = np.array([chain.parameters[:, free] for chain in chains]) if free.any() else z
    diverging = np.concatenate([chain.diverging for chain in chains])
    if not judged.size:
        return Diagnostics(rhat_max=1.0, ess_min=float(len(diverging)), divergences=0, problems=())

    rhat = _greatest_rhat(judged)
    ess = _least_ess(judged)
    problems = []
    # The comparisons are written so that NaN, from a chain that never moved, fails them.
    if free.any() and not rhat < RHAT_BELOW:
        problems.append(f"R-hat is {rhat:.3f}, not below {RHAT_BELOW}")
    if not ess >= ESS_AT_LEAST:
        problems.append(f"the least ESS is {ess:.0f}, not {ESS_AT_LEAST} or more")
    if z.size:
        z_rhat = _greatest_rhat(z) if free.any() else rhat
        if not z_rhat < _DISPLACEMENT_RHAT_BELOW:
            problems.append(
                f"a displacement's R-hat is {z_rhat:.2f}, so chains may be in different modes"
            )
    if diverging.mean() > _DIVERGENT_SHARE:
        problems.append(f"{diverging.sum()} of {len(diverging)} {DIVERGED}")
    # Equal weights pass, however few they are.
    if posterior.effective_weights < min(ESS_AT_LEAST, 0.99 * len(posterior.weights)):
        problems.append(f"the importance weights are worth {posterior.effective_weights:.0f} draws")
    return Diagnostics(rhat, ess, divergences=int(diverging.sum()), problems=tuple(problems))


def identification_warning(posterior: Posterior) -> str | None:
    """Check that the data can tell what a sampled σ²ᵤ is.

    Parameters
    ----------
    posterior
        Chains of a model with a prior on `location_variance`.

    Returns
    -------
    str or None
        The cause and the mend, if they cannot.
    """
    model = posterior.model
    if "location_variance" not in model.priors:
        return None
    mend = "Fix it from what you know of the locations, or fix another parameter."
    if isinstance(model.kernel, SquaredExponential) and model.free.all():
        return (
            "location_variance cannot be identified from the covariance: with the squared "
            f"exponential, other values of tau2, beta and nugget give the same one. {mend}"
        )
    prior_sd = np.ptp(model.priors["location_variance"]) / np.sqrt(12)
    ratio = np.sqrt(np.cov(posterior.parameters[:, -1], aweights=posterior.weights)) / prior_sd
    if ratio > _UNIDENTIFIED_WIDTH:
        return (
            f"location_variance is not identified by these data: its posterior is {ratio:.0%} as "
            f"wide as its prior. {mend}"
        )
    return None


def _least_ess(draws: Array) -> float:
    """Return the least bulk effective sample size of draws shaped (chain, draw, quantity)."""
    from arviz_stats.base import array_stats

    return float(np.min(array_stats.ess(draws, chain_axis=0, draw_axis=1, method="bulk")))


def _greatest_rhat(draws: Array) -> float:
    """Return the greatest R-hat of draws shaped (chain, draw, quantity). One chain is halved."""
    from arviz_stats.base import array_stats

    if len(draws) == 1:
        half = draws.shape[1] // 2
        draws = draws[0, : 2 * half].reshape(2, half, -1)
    return float(np.max(array_stats.rhat(draws, chain_axis=0, draw_axis=1)))
