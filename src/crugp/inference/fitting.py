"""Maximum likelihood for KILE, which is maximum pseudo-likelihood for KALE."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from crugp.covariance.parameters import Named, Values
from crugp.errors import InputError
from crugp.inference import ranges
from crugp.inference.godambe import excess_score_variance
from crugp.inference.optimise import Point, Search
from crugp.inference.problem import Model, Observations, Score
from crugp.inference.solvers import Likelihood, likelihood_of
from crugp.model.geometry import Array, Index
from crugp.progress import progress

# Below this size a likelihood often has several peaks, and more starts cost next to nothing.
_SEVERAL_STARTS_BELOW = 150
_PAIRS_KEPT = 30_000_000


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
    """An estimate that no search made: of fixed values, or of missing ones."""
    named, size = model.covariance.named, len(model.free)
    nothing = (False,) * size, np.nan, np.zeros((size, size))
    return Estimate(named(values), named([error] * size), *nothing)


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
    likelihood = _likelihoods(model, steps, restricted)
    size = sum(len(data) - restricted * model.trend(data.sites).shape[1] for data in steps)

    def search_of(scores: Callable[[Named], Iterable[Score]]) -> Search:
        def score(x: Array) -> Score:
            bar.update()
            parts = scores(_natural(x, model))
            return Score(*map(sum, zip(*parts, strict=True)))  # type: ignore[arg-type]

        return Search(score, low, high, model, is_round=size >= _SEVERAL_STARTS_BELOW)

    def start(guesses: list[Values]) -> Point:
        named = (model.covariance.named({**guess, **model.fixed}) for guess in guesses)
        return _best(search.at(_searched(np.array(guess), model)) for guess in named)

    scales = ranges.scales_of(model, steps)
    low, high = (_searched(ends, model) for ends in ranges.search_bounds(model, scales).T)
    search = whole = search_of(lambda at: (likelihood(k).score(at) for k in range(len(steps))))
    if len(steps) == 1 and (rough := likelihood(0).rough_score):
        search = search_of(lambda at: [rough(at)])
    starts = model.covariance.guesses(scales)[: None if size < _SEVERAL_STARTS_BELOW else 1]
    with progress(None, "likelihoods") as bar:
        best = search.finish(_best(search.climb(start(guesses)) for guesses in chain(*starts)))
        if search is not whole:
            best = whole.finish(whole.climb(whole.at(best.x)))
    if not np.isfinite(best.score.value):
        raise InputError("The covariance is singular at every value tried. Allow a larger nugget.")

    found = _natural(best.x, model)
    given = {
        name: getattr(found, name)
        for name in found._fields
        if name in {*model.fixed, *model.priors}
    }
    parameters = model.covariance.tidy(found)._replace(**given)
    on_boundary = model.free & ((best.x <= low) | np.isclose(best.x, high, rtol=1e-9, atol=0))
    errors, information = np.where(model.free, np.nan, 0.0), best.score.information
    if standard_errors:
        information = np.sum([likelihood(k).fisher(parameters) for k in range(len(steps))], 0)
        excess = excess_score_variance(model, steps, parameters, information)
        inside = model.free & ~on_boundary
        errors[inside] = _sandwich(information, information + excess, inside)
        errors *= np.where(model.covariance.is_log, parameters, 1.0)
    value = float(best.score.value - size * np.log(2 * np.pi) / 2)
    flags = tuple(on_boundary.tolist())
    return Estimate(parameters, model.covariance.named(errors), flags, value, information)


def _best(points: Iterable[Point]) -> Point:
    return max(points, key=lambda point: point.score.value)


def _likelihoods(
    model: Model, steps: list[Observations], restricted: bool
) -> Callable[[int], Likelihood]:
    """Each step's likelihood, kept while memory allows and otherwise built on demand."""
    pairs = np.cumsum([min(len(data) ** 2, 1000 * len(data)) for data in steps])
    first = steps[: max((pairs < _PAIRS_KEPT).sum(), 1)]
    kept = [likelihood_of(model, data, restricted) for data in first]
    return lambda k: kept[k] if k < len(kept) else likelihood_of(model, steps[k], restricted)


def _searched(parameters: Array, model: Model) -> Array:
    return np.log(parameters, out=parameters.copy(), where=model.covariance.is_log)


def _natural(x: Array, model: Model) -> Named:
    values = np.exp(x, out=x.copy(), where=model.covariance.is_log)
    return model.covariance.named(values)._replace(**model.fixed)


def _sandwich(hessian: Array, score_variance: Array, chosen: Index) -> Array:
    """The roots of the diagonal of H⁻¹ G H⁻¹, or NaN where the data say nothing."""
    block = np.ix_(chosen, chosen)
    with np.errstate(all="ignore"):
        scale = 1 / np.sqrt(hessian[block].diagonal())
        outer = scale * scale[:, None]
        try:
            inverse = np.linalg.inv(hessian[block] * outer)
        except np.linalg.LinAlgError:
            return np.full(len(scale), np.nan)
        return scale * np.sqrt((inverse @ (score_variance[block] * outer) @ inverse).diagonal())
