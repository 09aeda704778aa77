"""Maximising a likelihood within bounds, where the best nugget is often zero.

Scoring steps (Newton's, with the information for the curvature) come close from far away and in
any units. Near the top, the gradients met on the way correct the information along the ridge that
τ² and β share. Where the steps zigzag even so, SLSQP finishes, in coordinates that the information
makes round.
"""

from collections import deque
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import lsq_linear, minimize

from crugp.inference.interfaces import Score
from crugp.inference.problem import Model
from crugp.model.geometry import Array

# This is added to the information of each logarithm, as a prior with an sd of 7 would be. It keeps
# a step finite along a ridge that the data leave flat.
_DAMPING = 0.02

# The next four are differences in log likelihood, where ½ is one standard error.
# An earlier point corrects the information only if it is this near, where the top is quadratic.
_NEAR = 1.0
# A climb stops when it expects to gain less than this, which is enough to compare two peaks.
_CLOSE = 0.05
# The search is over when it expects to gain less than this: about a thousandth of an error.
_DONE = 1e-6
# SLSQP is asked for a tenth of that, so that its result passes.
_POLISHED = 1e-7

# A step is tried at these shares of its length, until the likelihood rises.
_STEP_LENGTHS = (1, 0.5, 0.1, 0.01, 1e-3)
# After this many steps that had to be shortened, the information is no guide to the curvature.
_MOST_OVERSHOOTS = 3
# So many of the latest points may correct the information: about one for each direction.
_POINTS_REMEMBERED = 4
# A correction may lower the curvature to this share, and no further, lest a step be wild.
_LEAST_CURVATURE_SHARE = 0.1
# These limits only end a search that is getting nowhere.
_MOST_CLIMBING_STEPS = 60
_MOST_CLOSING_STEPS = 6
_MOST_POLISHES = 8
_MOST_SLSQP_STEPS = 25
# A parameter within this many of its standard errors of its lower bound is put on it.
_ON_BOUND = 1e-7


class Point(NamedTuple):
    """All the parameters in the searched coordinates, and the likelihood's score there."""

    x: Array
    score: Score


class _ScoringStep(NamedTuple):
    """A change in the searched coordinates, and the gain in log likelihood that it should bring."""

    change: Array
    gain: float


def highest(points: Iterable[Point]) -> Point:
    """Return the point with the greatest likelihood, or the first of those that tie."""
    return max(points, key=lambda point: point.score.value)


class Search:
    """A search over a model's free parameters, some as logarithms, between `low` and `high`.

    Earlier gradients are used only if the likelihood `is_round`: near quadratic about its top.
    """

    def __init__(
        self, score: Callable[[Array], Score], low: Array, high: Array, model: Model, is_round: bool
    ) -> None:
        self.score = score
        self.low = low
        self.high = high
        self.free = model.free
        self.longest_step = np.array([each.longest_step for each in model.covariance.parameters])
        squared_units = np.where(model.covariance.is_log, 1, self.longest_step**2)
        self.damping = np.diag(_DAMPING / squared_units)
        self.latest: deque[Point] = deque(maxlen=_POINTS_REMEMBERED if is_round else 0)

    def at(self, x: Array) -> Point:
        """Score the nearest point within the bounds. A singular covariance scores −∞."""
        x = np.where(self.free, np.clip(x, self.low, self.high), x)
        try:
            point = Point(x, self.score(x))
        except np.linalg.LinAlgError:
            return Point(x, Score(-np.inf, gradient=np.zeros(len(x)), information=np.eye(len(x))))
        self.latest.append(point)
        return point

    def climb(self, point: Point) -> Point:
        """Take scoring steps until the top is close, or they zigzag because the model fits ill."""
        overshoots = 0
        for _ in range(_MOST_CLIMBING_STEPS):
            step = self._scoring_step(self._corrected(point))
            if step.gain < _CLOSE or overshoots == _MOST_OVERSHOOTS:
                break
            for length in _STEP_LENGTHS:
                trial = self.at(point.x + length * step.change)
                if trial.score.value > point.score.value:
                    break
            else:
                return point  # No length of this step rises.
            point = trial
            if length < 1:
                overshoots += 1
        return point

    def finish(self, point: Point) -> Point:
        """Go from a point that `climb` found to the top itself."""
        if self.latest:
            point = self._close_in(point)
        for _ in range(_MOST_POLISHES):
            if self._is_top(point):
                break
            polished = self._polish(point)
            if polished.score.value - point.score.value < _POLISHED:
                return polished
            point = self.climb(polished)
        return point

    def _is_top(self, point: Point) -> bool:
        return self._scoring_step(point).gain < _DONE

    def _close_in(self, point: Point) -> Point:
        """Take a few whole corrected steps. One that falls still corrects the next."""
        for _ in range(_MOST_CLOSING_STEPS):
            if self._is_top(point):
                break
            step = self._scoring_step(self._corrected(point))
            point = highest([point, self.at(point.x + step.change)])
        return point

    def _corrected(self, point: Point) -> Point:
        """Return the point with its information corrected by each of the latest points nearby.

        This is the BFGS update: for a step s along which the gradient falls by f, the information
        B gains ffᵀ / sᵀf and loses BssᵀB / sᵀBs.
        """
        information = point.score.information + self.damping
        for other in self.latest:
            step = other.x - point.x
            fall = point.score.gradient - other.score.gradient
            expected_fall = information @ step
            curvature = step @ fall
            expected_curvature = step @ expected_fall
            is_near = 0 < expected_curvature < 2 * _NEAR
            if is_near and curvature > _LEAST_CURVATURE_SHARE * expected_curvature:
                information += np.outer(fall, fall) / curvature
                information -= np.outer(expected_fall, expected_fall) / expected_curvature
        score = point.score._replace(information=information - self.damping)
        return Point(point.x, score)

    def _round_axes(self, point: Point) -> tuple[Array, Array]:
        """Return the free coordinates' scales, and the Cholesky factor of their scaled information.

        A scale is the standard error that a coordinate would have if the others were known.
        """
        information = (point.score.information + self.damping)[np.ix_(self.free, self.free)]
        scale = 1 / np.sqrt(np.maximum(information.diagonal(), 1e-300))
        scaled = information * scale * scale[:, None] + 1e-9 * np.eye(len(scale))
        return scale, np.linalg.cholesky(scaled)

    def _scoring_step(self, point: Point) -> _ScoringStep:
        """Return the step s within bounds that maximises gᵀs − ½ sᵀBs, for the information B.

        With B = RRᵀ, that is the bounded least-squares solution of Rᵀs = R⁻¹g.
        """
        scale, root = self._round_axes(point)
        low = np.maximum(self.low - point.x, -self.longest_step)[self.free] / scale
        high = np.minimum(self.high - point.x, self.longest_step)[self.free] / scale
        aim = solve_triangular(root, point.score.gradient[self.free] * scale, lower=True)
        scaled_change = lsq_linear(root.T, aim, bounds=(low, high), method="bvls").x
        reached = root.T @ scaled_change
        change = np.zeros(len(self.free))
        change[self.free] = scaled_change * scale
        return _ScoringStep(change, gain=float(reached @ (aim - reached / 2)))

    def _polish(self, start: Point) -> Point:
        """Return the best point that SLSQP meets, from `start`.

        It moves in coordinates w in which the information is the identity. There the bounds are
        slanted walls, so they are given as the linear constraints room + walls @ w ≥ 0.
        """
        scale, root = self._round_axes(start)
        unit_axes = np.linalg.inv(root.T)
        axes = np.zeros((len(self.free), len(scale)))
        axes[self.free] = scale[:, None] * unit_axes
        room_below = (start.x - self.low)[self.free] / scale
        room_above = (self.high - start.x)[self.free] / scale
        room = np.concatenate([room_below, room_above])
        walls = np.vstack([unit_axes, -unit_axes])
        best = start

        def loss(w: Array) -> tuple[float, Array]:
            """Return the fall in log likelihood and its gradient, and note the best point."""
            nonlocal best
            point = self.at(start.x + axes @ w) if w.any() else start
            best = highest([best, point])
            # SLSQP needs a finite loss even where the covariance is singular.
            finite_loss = min(start.score.value - point.score.value, 1e10)
            return finite_loss, -point.score.gradient @ axes

        inside: dict[str, Any] = {
            "type": "ineq",
            "fun": lambda w: room + walls @ w,
            "jac": lambda w: walls,
        }
        minimize(
            loss,
            x0=np.zeros(len(scale)),
            jac=True,
            method="SLSQP",
            constraints=inside,
            options={"ftol": _POLISHED, "maxiter": _MOST_SLSQP_STEPS},
        )
        # Rounding leaves a bound a hair away.
        hair = np.zeros(len(self.free))
        hair[self.free] = _ON_BOUND * scale
        is_on_bound = np.abs(best.x - self.low) < hair
        return Point(np.where(is_on_bound, self.low, best.x), best.score)
