"""HMC over the field's coefficients, for a smooth field with a tiny nugget.

There the displacements lie on a thin sheet, but the field's own posterior is wide. The chains
follow a coarse likelihood with a larger nugget, and weights take their draws to the true one.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from crugp.model.geometry import Array
from crugp.study.design import Combination
from crugp.study.known.eigenbasis import Eigenbasis
from crugp.study.known.field_likelihood import FieldLikelihood, curvature_variance, nodes_needed
from crugp.study.known.target_draws import TargetDraws

_ACCEPTANCE = 0.75
_SHORTEST_STEP = 0.04
_PRIOR_DRAWS = 20  # What the normal approximation is worth beside the warm-up's draws.


class _State(NamedTuple):
    log_likelihood: Array
    log_posterior: Array
    force: Array  # The gradient of the log posterior, less that of the approximation.


class FieldChains:
    """Chains that move together, in coordinates where a normal approximation is standard."""

    name = "field"

    def __init__(
        self,
        cell: Combination,
        points: Array,
        values: Array,
        targets: Array,
        chains: int,
        rng: np.random.Generator,
    ) -> None:
        sd = cell.location_variance**0.5
        basis = Eigenbasis(np.unique([*points, *targets]), cell.beta, sd, cell.nugget)
        self._cell, self._rng, self._shape = cell, rng, (-1, basis.size, basis.size)
        # A quarter of a normal's period gives independent draws, but a field that bends within
        # a displacement has a posterior far from normal.
        bends = cell.beta * cell.location_variance > 0.02
        coarse, self._duration = (16, 3.0) if bends else (8, np.pi / 2)
        self._coarse = FieldLikelihood(basis, points, values, sd, coarse)
        self._fine = FieldLikelihood(basis, points, values, sd, nodes_needed(cell))
        self._inflated = cell.nugget + curvature_variance(cell, coarse) / 2
        self._at_targets = _products(*basis(targets.T))
        self._centre, self._root = normal_approximation(basis, cell, points, values)
        self._position = rng.standard_normal((chains, basis.size**2))
        self._step = 0.5

    def warm_up(self, draws: int) -> None:
        """Cool the nugget, since a start may not reach the extreme values, and then tune."""
        part, (beta, location_variance, _) = draws // 5, self._cell
        for nugget in np.geomspace(self._inflated + beta * location_variance, self._inflated, part):
            self._nugget = nugget
            self._tune(1)
        self._rescale(*self._tune(draws - 2 * part))
        self._tune(part)

    def sample(self, draws: int) -> TargetDraws:
        chains, size = self._position.shape
        positions, followed = np.empty((chains, draws, size)), np.empty((chains, draws))
        for draw in range(draws):
            self._move()
            positions[:, draw], followed[:, draw] = self._position, self._state.log_likelihood
        fields = self._centre + positions @ self._root
        # A rejected move repeats a draw, and so its weight.
        is_new = np.diff(positions, axis=1, prepend=np.nan).any(2)
        exact = self._fine(fields[is_new].reshape(self._shape), self._cell.nugget)
        log_weights = exact[is_new.cumsum() - 1].reshape(chains, draws) - followed
        values = fields @ self._at_targets.T
        return TargetDraws(values, np.zeros_like(values), values, log_weights)

    def _tune(self, draws: int) -> tuple[Array, Array]:
        """Adapt the step. Returns the positions, and the log posterior's gradients at them."""
        self._state, seen = self._evaluate(self._position), []
        for draw in range(draws):
            change = np.exp((self._move() - _ACCEPTANCE) / np.sqrt(draw + 2))
            self._step = np.clip(self._step * change, _SHORTEST_STEP, self._duration)
            seen.append((self._position, self._state.force - self._position))
        positions, gradients = np.concatenate(seen, axis=1)
        return positions, gradients

    def _rescale(self, positions: Array, gradients: Array) -> None:
        """Refit the approximation. The draws' covariance and the inverse of the gradients' both
        estimate its own, with opposite errors, so it takes their geometric mean.
        """
        mean, prior = positions.mean(0), _PRIOR_DRAWS * np.eye(positions.shape[1])
        spread = (positions - mean).T @ (positions - mean) + prior
        count = len(positions) + _PRIOR_DRAWS
        ratios, axes = eigh(
            (gradients.T @ gradients + prior) / count, count * np.linalg.inv(spread)
        )
        root = axes * ratios**-0.25
        self._position = np.linalg.solve(root, (self._position - mean).T).T
        self._centre, self._root = self._centre + mean @ self._root, root.T @ self._root

    def _evaluate(self, position: Array) -> _State:
        fields = self._centre + position @ self._root
        logs, gradient = self._coarse.with_gradient(fields.reshape(self._shape), self._nugget)
        force = (gradient.reshape(fields.shape) - fields) @ self._root.T + position
        return _State(logs, logs - np.vecdot(fields, fields) / 2, force)

    def _move(self) -> float:
        """One trajectory of each chain. Returns the mean chance of acceptance."""
        rng, position, state = self._rng, self._position, self._state
        steps = int(np.ceil(self._duration / self._step))
        step = self._duration / steps * rng.uniform(0.6, 1.4, (len(position), 1))
        cos, sin, momentum = np.cos(step), np.sin(step), rng.standard_normal(position.shape)
        energy = np.vecdot(momentum, momentum) / 2 - state.log_posterior
        for _ in range(steps):
            momentum += step / 2 * state.force
            # The approximation's own motion is a rotation, which adds no error.
            position, momentum = cos * position + sin * momentum, cos * momentum - sin * position
            state = self._evaluate(position)
            momentum += step / 2 * state.force
        gain = energy + state.log_posterior - np.vecdot(momentum, momentum) / 2
        chance = np.nan_to_num(np.exp(np.minimum(gain, 0)))
        stays = rng.random(len(chance)) >= chance
        for new, old in zip((position, *state), (self._position, *self._state), strict=True):
            new[stays] = old[stays]
        self._position, self._state = position, state
        return chance.mean()


def normal_approximation(
    basis: Eigenbasis, cell: Combination, points: Array, values: Array
) -> tuple[Array, Array]:
    """The coefficients' mean, and R such that their covariance is R′R.

    The first round is KALE. The later ones see that location error adds more noise to a value
    where the field is steep than where it is flat.
    """
    sd, size = cell.location_variance**0.5, basis.size
    design = _products(*basis.linearised(points.T, sd)[0])
    along_x, along_y = basis.second_moments(points.T, sd).reshape(2, len(points), -1)
    moments = np.eye(size**2)
    for _ in range(3):
        by_axis = moments.reshape((size,) * 4).swapaxes(1, 2).reshape(moments.shape)
        noise = np.vecdot(along_x @ by_axis, along_y) - np.vecdot(design @ moments, design)
        weighted = design.T / (noise + cell.nugget)
        covariance = np.linalg.inv(np.eye(size**2) + weighted @ design)
        mean = covariance @ weighted @ values
        moments = covariance + np.outer(mean, mean)
    return mean, np.linalg.cholesky(covariance).T


def _products(along_x: Array, along_y: Array) -> Array:
    return (along_x[:, :, None] * along_y[:, None]).reshape(len(along_x), -1)
