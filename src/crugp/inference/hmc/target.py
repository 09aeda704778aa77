"""The posterior density in the coordinates that NUTS moves in.

The data fix τ²βᵏ far better than either factor, so that product is one coordinate and log β
another. The nugget keeps its own scale, on which it is near normal. Every coordinate is folded
smoothly into its prior's range, and the Jacobians keep those priors flat.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self
from weakref import WeakValueDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.buffer_callback import buffer_callback

from crugp.inference.fitting import Estimate
from crugp.inference.hmc.likelihood import PlacedLikelihood
from crugp.inference.problem import Model, Parameters
from crugp.model.geometry import Array
from crugp.model.location_errors import ErrorLaw

jax.config.update("jax_enable_x64", True)

# A fold's corner is this many posterior standard deviations wide.
_SOFTNESS = 0.7
# Compiled code finds its likelihood here, so that it serves every dataset of one shape.
_LIKELIHOODS: WeakValueDictionary[int, PlacedLikelihood] = WeakValueDictionary()

Position = dict[str, Any]  # "theta": the free parameters' coordinates; "z": the displacements.


@jax.tree_util.register_static
@dataclass(frozen=True)
class Structure:
    """What compiled code depends on, besides shapes."""

    law: ErrorLaw
    free: tuple[bool, ...]  # τ², β, σ²ₓ, σ²ᵤ


class Target(NamedTuple):
    """Everything about one posterior, as JAX takes it. Four-vectors are τ², β, σ²ₓ and σ²ᵤ."""

    structure: Structure
    handle: int
    points: Array  # Of the moving stations, like `spread`.
    spread: Array
    fitted: Array
    limits: Array  # Rows of (low, high), as logarithms but for the nugget's.
    ridge: float
    units: Array  # Of the coordinates.

    @classmethod
    def build(
        cls, model: Model, likelihood: PlacedLikelihood, estimate: Estimate, ranges: Array
    ) -> tuple[Self, Array, Array]:
        """The target, with a centre and a covariance for `theta` from the kriging fit."""
        stations, (tau2, beta, nugget) = likelihood.stations, estimate.parameters
        sites = stations.sites[stations.owner[stations.moving]]
        free = np.append(model.free, "location_variance" in model.priors)
        low, high = model.priors.get("location_variance", (1.0, 2.0))
        limits = np.vstack([np.log(ranges[:2]), ranges[2], np.log([max(low, 1e-12 * high), high])])
        # The priors' widths keep the information finite where the data say nothing.
        information = np.diag([0.25, 0.25, 12 / np.ptp(limits[2]) ** 2, 1.0])
        information[:3, :3] += estimate.information
        slope = information[0, 1] / information[0, 0]
        ridge = float(np.clip(slope, 0.25, 6)) if free[:2].all() else 0.0
        back = np.eye(4)
        back[0, 1] = -ridge
        information = (back.T @ information @ back)[np.ix_(free, free)]
        scale = information.diagonal() ** -0.5
        spread = np.linalg.inv(information * scale * scale[:, None])
        units = np.ones(4)
        units[free] = _SOFTNESS * scale * np.sqrt(spread.diagonal())
        fitted = np.array([tau2, beta, nugget, (low + high) / 2])
        centre = np.array([np.log(tau2 * beta**ridge), np.log(beta), nugget, np.log(fitted[3])])
        _LIKELIHOODS[id(likelihood)] = likelihood
        structure = Structure(sites.law, tuple(free.tolist()))
        target = cls(
            structure, id(likelihood), sites.points, sites.spread, fitted, limits, ridge, units
        )
        ratio = scale / units[free]
        return target, (centre / units)[free], spread * ratio * ratio[:, None]

    def parameters(self, theta: Any) -> tuple[Any, Any]:
        """The four parameters at these coordinates, and the log Jacobian."""
        free, limits, ridge = self.structure.free, self.limits, self.ridge
        coordinates = iter(theta)
        values, log_jacobian = list(self.fitted), 0.0

        def fold(which: int, low: Any, high: Any) -> Any:
            nonlocal log_jacobian
            value, log_slope = _fold(next(coordinates), low, high, self.units[which])
            log_jacobian += log_slope
            return value

        logs = {}
        if free[0] and free[1]:
            product = fold(0, *(limits[0] + ridge * limits[1]))
            low, high = (product - limits[0, ::-1]) / ridge
            logs[1] = fold(1, jnp.maximum(low, limits[1, 0]), jnp.minimum(high, limits[1, 1]))
            logs[0] = product - ridge * logs[1]
        else:
            logs = {which: fold(which, *limits[which]) for which in (0, 1) if free[which]}
        if free[2]:
            values[2] = fold(2, *limits[2])
        if free[3]:
            logs[3] = fold(3, *limits[3])
        for which, log_value in logs.items():
            values[which] = jnp.exp(log_value)
            log_jacobian += log_value
        return jnp.stack(values), log_jacobian

    def potential(self, position: Position) -> Any:
        """The negative log posterior density."""
        values, log_jacobian = self.parameters(position["theta"])
        z = position["z"]
        spread: Any = self.spread
        if self.structure.free[3]:
            spread = jnp.full_like(spread, jnp.sqrt(values[3]))
        moved = self.structure.law.displace(self.points, spread, z, jnp)
        return (z * z).sum() / 2 - log_jacobian - _log_likelihood(self.handle, values[:3], moved)


def _fold(coordinate: Any, low: Any, high: Any, unit: Any) -> tuple[Any, Any]:
    """`unit` × `coordinate` well inside (low, high), bending away at each end; and log slope."""
    above, beyond = coordinate - low / unit, coordinate - high / unit
    rise, fall = jnp.logaddexp(above, 0.0), jnp.logaddexp(beyond, 0.0)
    log_slope = above - rise - fall + jnp.log(-jnp.expm1((low - high) / unit))
    return low + unit * (rise - fall), log_slope


def _on_host(_: Any, outputs: Any, handle: Any, parameters: Any, moved: Any) -> None:
    likelihood = _LIKELIHOODS[int(np.asarray(handle))]
    value, by_parameters, by_moved = map(np.asarray, outputs)
    stations = likelihood.stations
    positions = stations.resting.copy()
    positions[stations.moving] = np.asarray(moved)
    try:
        with np.errstate(all="ignore"):
            value[()], by_parameters[:], forces = likelihood(
                Parameters(*np.asarray(parameters)), positions
            )
        by_moved[:] = forces[stations.moving]
    except np.linalg.LinAlgError:
        # NUTS rejects the step and counts it as divergent.
        value[()], by_parameters[:], by_moved[:] = -np.inf, 0.0, 0.0


def _with_gradients(handle: Any, parameters: Any, moved: Any) -> tuple[Any, tuple[Any, Any]]:
    shapes = map(partial(jax.ShapeDtypeStruct, dtype=float), [(), (3,), moved.shape])
    value, *gradients = buffer_callback(_on_host, tuple(shapes))(handle, parameters, moved)
    return value, tuple(gradients)


@jax.custom_vjp
def _log_likelihood(handle: Any, parameters: Any, moved: Any) -> Any:
    return _with_gradients(handle, parameters, moved)[0]


_log_likelihood.defvjp(_with_gradients, lambda kept, pull: (None, pull * kept[0], pull * kept[1]))
