"""Maximum likelihood for KILE, which is maximum pseudo-likelihood for KALE."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from crugp.covariance.parameters import Named, Scales, Values
from crugp.errors import InputError
from crugp.inference import ranges
from crugp.inference.godambe import excess_score_variance
from crugp.inference.interfaces import Likelihood, Score
from crugp.inference.optimise import Point, Search, highest
from crugp.inference.problem import Model, Observations
from crugp.inference.solvers import likelihood_of
from crugp.model.geometry import Array, Index
from crugp.progress import progress

# Below this size a likelihood often has several peaks, and more starts cost next to nothing.
_SEVERAL_STARTS_BELOW = 150
# A pooled fit keeps its steps' likelihoods up to this many pairs of values, to bound its memory.
_PAIRS_KEPT = 30_000_000
# In that count no value has more pairs than this, since a large field keeps only its neighbours'.
_MOST_PAIRS_A_VALUE = 1000


class Estimate(NamedTuple):
    """The result of `fit_parameters`.

    Attributes
    ----------
    parameters
        A named tuple: `Parameters`, for a model with one kernel.
    standard_errors
        Likewise. One is zero if its parameter is fixed, and NaN on a boundary.
    on_boundary
        Whether each parameter ended on a bound.
    log_likelihood
        At the estimate.
    information
        The paper's H, in the searched coordinates: (log τ², log β, σ²ₓ) for one kernel.
    """

    parameters: Named
    standard_errors: Named
    on_boundary: tuple[bool, ...]
    log_likelihood: float
    information: Array


def unfitted(model: Model, values: Values, error: float) -> Estimate:
    """Return an estimate that no search made, of fixed or missing `values`, each with `error`."""
    count = len(model.free)
    return Estimate(
        parameters=model.covariance.named(values),
        standard_errors=model.covariance.named([error] * count),
        on_boundary=(False,) * count,
        log_likelihood=np.nan,
        information=np.zeros((count, count)),
    )


def fit_parameters(
    model: Model, data: Observations | Sequence[Observations], *, standard_errors: bool = True
) -> Estimate:
    """Fit a model's free parameters by maximum (pseudo-)likelihood.

    For several fields, or with covariates, the likelihood is the restricted one (REML).

    Parameters
    ----------
    model
        What to fit.
    data
        One field, or several independent ones that share their parameters.
    standard_errors
        Whether to find Godambe's, which are Fisher's where there is no location error.

    Returns
    -------
    Estimate
        The `parameters`, their `standard_errors`, `on_boundary` and the `log_likelihood`.
    """
    steps = [data] if isinstance(data, Observations) else list(data)
    if not model.free.any():
        return unfitted(model, model.fixed, error=0.0)
    # Each coefficient that is fitted first takes a value's worth of variance from the rest.
    restricted = len(steps) > 1 or "covariates" in steps[0].sites.layers
    if restricted and model.mean == "sample":
        model = replace(model, mean="constant")
    likelihood = _PooledLikelihood(model, steps, restricted)
    scales = ranges.scales_of(model, steps)
    bounds = ranges.search_bounds(model, scales)
    low = _searched(bounds[:, 0], model)
    high = _searched(bounds[:, 1], model)
    best = _maximise(likelihood, scales, low, high)
    if not np.isfinite(best.score.value):
        raise InputError("The covariance is singular at every value tried. Allow a larger nugget.")

    parameters = _tidied(_natural(best.x, model), model)
    is_at_top = np.isclose(best.x, high, rtol=1e-9, atol=0)
    on_boundary = model.free & ((best.x <= low) | is_at_top)
    errors = np.where(model.free, np.nan, 0.0)
    information = best.score.information
    if standard_errors:
        information = likelihood.fisher(parameters)
        excess = excess_score_variance(model, steps, parameters, information)
        is_inside = model.free & ~on_boundary
        errors[is_inside] = _sandwich(information, information + excess, is_inside)
        # The error of a logarithm is a relative one.
        errors *= np.where(model.covariance.is_log, parameters, 1.0)
    return Estimate(
        parameters=parameters,
        standard_errors=model.covariance.named(errors),
        on_boundary=tuple(on_boundary.tolist()),
        log_likelihood=float(best.score.value - likelihood.size * np.log(2 * np.pi) / 2),
        information=information,
    )


class _PooledLikelihood:
    """The `Likelihood` of one or more independent fields: the sum of their own.

    Each field's is kept while memory allows, and is otherwise built again whenever it is needed.
    `size` is the number of values, less the coefficients that are integrated out.
    """

    def __init__(self, model: Model, steps: list[Observations], restricted: bool) -> None:
        self.model = model
        self.steps = steps
        self.restricted = restricted
        pairs = np.cumsum([len(data) * min(len(data), _MOST_PAIRS_A_VALUE) for data in steps])
        count_kept = max((pairs < _PAIRS_KEPT).sum(), 1)
        self.kept = [likelihood_of(model, data, restricted) for data in steps[:count_kept]]
        self.rough_score = self.kept[0].rough_score if len(steps) == 1 else None
        self.size = sum(len(data) for data in steps)
        if restricted:
            self.size -= sum(model.trend(data.sites).shape[1] for data in steps)

    def score(self, parameters: Named) -> Score:
        """Return the sum of the fields' scores."""
        scores = [self._of_step(step).score(parameters) for step in range(len(self.steps))]
        return Score(
            value=sum(score.value for score in scores),
            gradient=reduce(np.add, (score.gradient for score in scores)),
            information=reduce(np.add, (score.information for score in scores)),
        )

    def fisher(self, parameters: Named) -> Array:
        """Return the sum of the fields' expected information."""
        each = [self._of_step(step).fisher(parameters) for step in range(len(self.steps))]
        return np.sum(each, axis=0)

    def _of_step(self, step: int) -> Likelihood:
        if step < len(self.kept):
            return self.kept[step]
        return likelihood_of(self.model, self.steps[step], self.restricted)


def _maximise(likelihood: _PooledLikelihood, scales: Scales, low: Array, high: Array) -> Point:
    """Return the highest point found between `low` and `high`, in the searched coordinates.

    If the likelihood has a rough form, that is climbed first, and the true one from its peak.
    """
    model = likelihood.model
    is_small = likelihood.size < _SEVERAL_STARTS_BELOW

    def search_of(score: Callable[[Named], Score]) -> Search:
        def score_at(x: Array) -> Score:
            bar.update()
            return score(_natural(x, model))

        return Search(score_at, low, high, model, is_round=not is_small)

    def best_start(search: Search, guesses: list[Values]) -> Point:
        starts = [model.covariance.named({**guess, **model.fixed}) for guess in guesses]
        return highest(search.at(_searched(np.array(start), model)) for start in starts)

    # The guesses come by the nugget's share of the roughness, and then by the order of the ranges.
    by_nugget_share = model.covariance.guesses(scales)
    if not is_small:
        by_nugget_share = by_nugget_share[:1]
    with progress(None, "likelihoods") as bar:
        search = search_of(likelihood.rough_score or likelihood.score)
        peaks = [
            search.climb(best_start(search, guesses))
            for by_order in by_nugget_share
            for guesses in by_order
        ]
        best = search.finish(highest(peaks))
        if likelihood.rough_score:
            search = search_of(likelihood.score)
            best = search.finish(search.climb(search.at(best.x)))
    return best


def _searched(parameters: Array, model: Model) -> Array:
    """Return the parameters in the searched coordinates, where some are logarithms."""
    return np.log(parameters, out=parameters.copy(), where=model.covariance.is_log)


def _natural(x: Array, model: Model) -> Named:
    """Return the parameters at the searched coordinates `x`, with the fixed ones as given."""
    values = np.exp(x, out=x.copy(), where=model.covariance.is_log)
    return model.covariance.named(values)._replace(**model.fixed)


def _tidied(found: Named, model: Model) -> Named:
    """Put the parameters in their usual form, except those that the user fixed or bounded."""
    constrained = {*model.fixed, *model.priors}
    untouched = {name: value for name, value in found._asdict().items() if name in constrained}
    return model.covariance.tidy(found)._replace(**untouched)


def _sandwich(hessian: Array, score_variance: Array, chosen: Index) -> Array:
    """Return Godambe's standard errors of the `chosen` parameters, or NaN if the data say nothing.

    They are the roots of the diagonal of H⁻¹GH⁻¹. H is scaled to a unit diagonal before it is
    inverted, so that the parameters' units do not matter.
    """
    block = np.ix_(chosen, chosen)
    with np.errstate(all="ignore"):
        scale = 1 / np.sqrt(hessian[block].diagonal())
        outer = scale * scale[:, None]
        try:
            inverse = np.linalg.inv(hessian[block] * outer)
        except np.linalg.LinAlgError:
            return np.full(len(scale), np.nan)
        covariance = inverse @ (score_variance[block] * outer) @ inverse
        return scale * np.sqrt(covariance.diagonal())
