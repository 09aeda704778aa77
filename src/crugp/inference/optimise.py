"""Maximising a likelihood within bounds, where the best nugget is often zero.

Scoring steps come close from far away and in any units. Near the top, the gradients met on the way
correct the information along the ridge that τ² and β share. Where the steps zigzag even so, SLSQP
finishes, in coordinates that the information makes round.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import lsq_linear, minimize

from crugp.inference.problem import Model, Score
from crugp.model.geometry import Array

_DAMPING = 0.02  # Added to the information of each logarithm.
_NEAR, _CLOSE, _DONE = 1.0, 0.05, 1e-7  # Gains in log likelihood.


class Point(NamedTuple):
    x: Array
    score: Score


class Search:
    """A search over a model's free parameters, some as logarithms, between `low` and `high`.

    Earlier gradients are used only if the likelihood `is_round`: near quadratic about its top.
    """

    def __init__(
        self, score: Callable[[Array], Score], low: Array, high: Array, model: Model, is_round: bool
    ) -> None:
        self.score, self.low, self.high, self.free = score, low, high, model.free
        self.longest = np.array([p.longest_step for p in model.covariance.parameters])
        self.damping = np.diag(_DAMPING / np.where(model.covariance.is_log, 1, self.longest**2))
        self.latest: deque[Point] = deque(maxlen=4 * is_round)

    def at(self, x: Array) -> Point:
        x = np.where(self.free, np.clip(x, self.low, self.high), x)
        try:
            self.latest.append(point := Point(x, self.score(x)))
            return point
        except np.linalg.LinAlgError:
            return Point(x, Score(-np.inf, 0 * x, np.eye(len(x))))

    def climb(self, point: Point) -> Point:
        """Take scoring steps until the top is close, or they zigzag because the model fits ill."""
        overshoots = 0
        for _ in range(60):
            step, gain = self._scoring_step(self._corrected(point))
            if gain < _CLOSE or overshoots == 3:
                break
            for length in (1, 0.5, 0.1, 0.01, 1e-3):
                trial = self.at(point.x + length * step)
                if trial.score.value > point.score.value:
                    break
            else:
                break
            point, overshoots = trial, overshoots + (length < 1)
        return point

    def finish(self, point: Point) -> Point:
        point = self._close_in(point)
        for _ in range(8):
            if self._scoring_step(point)[1] < 10 * _DONE:
                break
            before, point = point, self._polish(point)
            if point.score.value - before.score.value < _DONE:
                break
            point = self.climb(point)
        return point

    def _close_in(self, point: Point) -> Point:
        for _ in range(6 if self.latest else 0):
            if self._scoring_step(point)[1] < 10 * _DONE:
                break
            trial = self.at(point.x + self._scoring_step(self._corrected(point))[0])
            point = max(point, trial, key=lambda candidate: candidate.score.value)
        return point

    def _corrected(self, point: Point) -> Point:
        """With BFGS's update of its information by each of the latest points nearby."""
        information = point.score.information + self.damping
        for other in self.latest:
            step, fall = other.x - point.x, point.score.gradient - other.score.gradient
            expected = information @ step
            if 0 < step @ expected < 2 * _NEAR and step @ fall > 0.1 * step @ expected:
                information += np.outer(fall, fall) / (step @ fall)
                information -= np.outer(expected, expected) / (step @ expected)
        return point._replace(score=point.score._replace(information=information - self.damping))

    def _round_axes(self, point: Point) -> tuple[Array, Array]:
        """The free coordinates' scales, and the Cholesky factor of their scaled information."""
        information = (point.score.information + self.damping)[np.ix_(self.free, self.free)]
        scale = 1 / np.sqrt(np.maximum(information.diagonal(), 1e-300))
        scaled = information * scale * scale[:, None] + 1e-9 * np.eye(len(scale))
        return scale, np.linalg.cholesky(scaled)

    def _scoring_step(self, point: Point) -> tuple[Array, float]:
        """The best step within bounds if the information is the curvature, and its gain."""
        scale, root = self._round_axes(point)
        low = np.maximum(self.low - point.x, -self.longest)[self.free] / scale
        high = np.minimum(self.high - point.x, self.longest)[self.free] / scale
        aim = solve_triangular(root, point.score.gradient[self.free] * scale, lower=True)
        move = lsq_linear(root.T, aim, (low, high), method="bvls").x
        step, reached = np.zeros(len(self.free)), root.T @ move
        step[self.free] = move * scale
        return step, float(reached @ (aim - reached / 2))

    def _polish(self, start: Point) -> Point:
        scale, root = self._round_axes(start)
        unit_axes = np.linalg.inv(root.T)
        axes = np.zeros((len(self.free), len(scale)))
        axes[self.free] = scale[:, None] * unit_axes
        room = np.concatenate([(start.x - self.low)[self.free], (self.high - start.x)[self.free]])
        room, walls = room / np.tile(scale, 2), np.vstack([unit_axes, -unit_axes])
        best = start

        def loss(w: Array) -> tuple[float, Array]:
            nonlocal best
            point = self.at(start.x + axes @ w) if w.any() else start
            best = max(best, point, key=lambda candidate: candidate.score.value)
            return min(start.score.value - point.score.value, 1e10), -point.score.gradient @ axes

        inside = {"type": "ineq", "fun": lambda w: room + walls @ w, "jac": lambda w: walls}
        options = {"ftol": _DONE, "maxiter": 25}
        minimize(loss, 0 * scale, jac=True, method="SLSQP", constraints=inside, options=options)
        # Rounding leaves a bound a hair away.
        hair = np.zeros(len(self.free))
        hair[self.free] = 1e-7 * scale
        return best._replace(x=np.where(np.abs(best.x - self.low) < hair, self.low, best.x))
