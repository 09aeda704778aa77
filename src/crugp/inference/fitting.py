"""Maximum likelihood for KILE, which is maximum pseudo-likelihood for KALE."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from crugp.errors import InputError
from crugp.inference import ranges
from crugp.inference.godambe import excess_score_variance
from crugp.inference.optimise import Search
from crugp.inference.problem import Model, Observations, Parameters, Score
from crugp.inference.solvers import Likelihood, likelihood_of
from crugp.model.geometry import Array, Index
from crugp.progress import progress

# Below this size a likelihood often has several peaks, and more starts cost next to nothing.
_SEVERAL_STARTS_BELOW = 150
_PAIRS_KEPT = 30_000_000


class Estimate(NamedTuple):
    """Fitted parameters. A standard error is zero if fixed, and NaN on a boundary."""

    parameters: Parameters
    standard_errors: Parameters
    on_boundary: tuple[bool, ...]
    log_likelihood: float
    information: Array  # The paper's H, in (log τ², log β, σ²ₓ).


def fit_parameters(
    model: Model, data: Observations | Sequence[Observations], *, standard_errors: bool = True
) -> Estimate:
    """Fit one field, or several independent ones that share their parameters.

    Standard errors are Godambe's, which are Fisher's where there is no location error.
    """
    steps = [data] if isinstance(data, Observations) else list(data)
    if not model.free.any():
        nothing = Parameters(0.0, 0.0, 0.0)
        return Estimate(Parameters(**model.fixed), nothing, (False,) * 3, np.nan, np.zeros((3, 3)))
    size, likelihood = sum(map(len, steps)), _likelihoods(model, steps)

    def score(x: Array) -> Score:
        bar.update()
        parts = (likelihood(k).score(_natural(x, model)) for k in range(len(steps)))
        return Score(*map(sum, zip(*parts, strict=True)))  # type: ignore[arg-type]

    scales = ranges.Scales.of(model, steps)
    low, high = map(_searched, ranges.search_bounds(model, scales).T)
    search = Search(score, low, high, model.free)
    guesses = ranges.starting_values(model, scales)[: None if size < _SEVERAL_STARTS_BELOW else 1]
    with progress(None, "likelihoods") as bar:
        peaks = [search.climb(search.at(_searched(np.array(guess)))) for guess in guesses]
        best = search.finish(max(peaks, key=lambda point: point.score.value))
    if not np.isfinite(best.score.value):
        raise InputError("The covariance is singular at every value tried. Allow a larger nugget.")

    parameters = _natural(best.x, model)
    on_boundary = model.free & ((best.x <= low) | np.isclose(best.x, high, rtol=1e-9, atol=0))
    errors, information = np.where(model.free, np.nan, 0.0), best.score.information
    if standard_errors:
        information = np.sum([likelihood(k).fisher(parameters) for k in range(len(steps))], 0)
        excess = excess_score_variance(model, steps, parameters)
        inside = model.free & ~on_boundary
        errors[inside] = _sandwich(information, information + excess, inside)
        errors[:2] *= parameters[:2]
    value = best.score.value - size * np.log(2 * np.pi) / 2
    flags = tuple(on_boundary.tolist())
    return Estimate(parameters, Parameters(*errors.tolist()), flags, value, information)


def _likelihoods(model: Model, steps: list[Observations]) -> Callable[[int], Likelihood]:
    """Each step's likelihood, kept while memory allows and otherwise built on demand."""
    pairs = np.cumsum([min(len(data) ** 2, 1000 * len(data)) for data in steps])
    kept = [likelihood_of(model, data) for data in steps[: max((pairs < _PAIRS_KEPT).sum(), 1)]]
    return lambda k: kept[k] if k < len(kept) else likelihood_of(model, steps[k])


def _searched(parameters: Array) -> Array:
    return np.append(np.log(parameters[:2]), parameters[2])


def _natural(x: Array, model: Model) -> Parameters:
    return Parameters._make([*np.exp(x[:2]).tolist(), float(x[2])])._replace(**model.fixed)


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
