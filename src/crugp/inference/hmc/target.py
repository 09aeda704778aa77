"""The posterior density in the coordinates that NUTS moves in.

Where a term names a ridge, the data fix a product such as τ²βᵏ far better than either factor, so
that product is one coordinate and log β another. The nugget keeps its own scale, on which it is
near normal. Every coordinate is folded smoothly into its prior's range, and the Jacobians keep
those priors flat.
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
from crugp.inference.hmc.placed_likelihood import PlacedLikelihood
from crugp.inference.problem import Model
from crugp.model.geometry import Array
from crugp.model.location_errors import ErrorLaw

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
    free: tuple[bool, ...]
    is_log: tuple[bool, ...]
    ridges: tuple[tuple[int, int], ...]


class SamplingTarget(NamedTuple):
    """One posterior, as JAX takes it. Vectors run over the model's parameters, and then σ²ᵤ."""

    structure: Structure
    handle: int
    points: Array  # Of the moving stations, like `spread`.
    spread: Array
    fitted: Array
    limits: Array  # Rows of (low, high), as logarithms where those are sampled.
    powers: Array  # Of each ridge's second parameter, in its product.
    units: Array  # Of the coordinates.

    @classmethod
    def build(
        cls, model: Model, likelihood: PlacedLikelihood, estimate: Estimate, ranges: Array
    ) -> tuple[Self, Array, Array]:
        """The target, with a centre and a covariance for `theta` from the kriging fit."""
        stations, names = likelihood.stations, model.covariance.names
        sites = stations.sites[stations.owner[stations.moving]]
        free = np.append(model.free, "location_variance" in model.priors)
        is_log = np.append(model.covariance.is_log, True)
        low, high = model.priors.get("location_variance", (1.0, 2.0))
        limits = np.vstack([ranges, [max(low, 1e-12 * high), high]])
        fitted = np.append(estimate.parameters, (low + high) / 2)
        centre = np.log(fitted, out=fitted.copy(), where=is_log)
        limits[is_log] = np.log(limits[is_log])
        # The priors' widths keep the information finite where the data say nothing.
        information = np.diag(np.where(is_log, 0.25, 12 / np.ptp(limits, axis=1) ** 2))
        information[-1, -1] = 1.0
        information[:-1, :-1] += estimate.information
        named = (ridge for term in model.covariance.terms for ridge in term.ridges())
        ridges = [(names.index(first), names.index(second)) for first, second in named]
        ridges = [ridge for ridge in ridges if free[list(ridge)].all()]
        powers = np.clip([information[i, j] / information[i, i] for i, j in ridges], 0.25, 6)
        back = np.eye(len(free))
        for (i, j), power in zip(ridges, powers, strict=True):
            back[i, j] = -power
            centre[i] += power * centre[j]
        information = (back.T @ information @ back)[np.ix_(free, free)]
        scale = information.diagonal() ** -0.5
        spread = np.linalg.inv(information * scale * scale[:, None])
        units = np.ones(len(free))
        units[free] = _SOFTNESS * scale * np.sqrt(spread.diagonal())
        _LIKELIHOODS[id(likelihood)] = likelihood
        structure = Structure(sites.law, tuple(free.tolist()), tuple(is_log.tolist()), (*ridges,))
        target = cls(
            structure, id(likelihood), sites.points, sites.spread, fitted, limits, powers, units
        )
        ratio = scale / units[free]
        return target, (centre / units)[free], spread * ratio * ratio[:, None]

    def parameters(self, theta: Any) -> tuple[Any, Any]:
        """The parameters at these coordinates, and the log Jacobian."""
        structure, limits = self.structure, self.limits
        coordinates = dict(zip(np.flatnonzero(structure.free).tolist(), theta, strict=True))
        values, log_jacobian = list(self.fitted), 0.0

        def fold(which: int, low: Any, high: Any) -> Any:
            nonlocal log_jacobian
            value, log_slope = _fold(coordinates.pop(which), low, high, self.units[which])
            log_jacobian += log_slope
            return value

        folded = {}
        for (i, j), power in zip(structure.ridges, self.powers, strict=True):
            product = fold(i, *(limits[i] + power * limits[j]))
            low, high = (product - limits[i, ::-1]) / power
            folded[j] = fold(j, jnp.maximum(low, limits[j, 0]), jnp.minimum(high, limits[j, 1]))
            folded[i] = product - power * folded[j]
        folded |= {which: fold(which, *limits[which]) for which in list(coordinates)}
        for which, value in folded.items():
            values[which] = jnp.exp(value) if structure.is_log[which] else value
            log_jacobian += value if structure.is_log[which] else 0.0
        return jnp.stack(values), log_jacobian

    def potential(self, position: Position) -> Any:
        """The negative log posterior density."""
        values, log_jacobian = self.parameters(position["theta"])
        z = position["z"]
        spread: Any = self.spread
        if self.structure.free[-1]:
            spread = jnp.full_like(spread, jnp.sqrt(values[-1]))
        moved = self.structure.law.displace(self.points, spread, z, jnp)
        return (z * z).sum() / 2 - log_jacobian - _log_likelihood(self.handle, values[:-1], moved)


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
            value[()], by_parameters[:], by_position = likelihood(np.asarray(parameters), positions)
        by_moved[:] = by_position[stations.moving]
    except np.linalg.LinAlgError:
        # NUTS rejects the step and counts it as divergent.
        value[()], by_parameters[:], by_moved[:] = -np.inf, 0.0, 0.0


def _with_gradients(handle: Any, parameters: Any, moved: Any) -> tuple[Any, tuple[Any, Any]]:
    shapes = map(partial(jax.ShapeDtypeStruct, dtype=float), [(), parameters.shape, moved.shape])
    value, *gradients = buffer_callback(_on_host, tuple(shapes))(handle, parameters, moved)
    return value, tuple(gradients)


@jax.custom_vjp
def _log_likelihood(handle: Any, parameters: Any, moved: Any) -> Any:
    return _with_gradients(handle, parameters, moved)[0]


_log_likelihood.defvjp(_with_gradients, lambda kept, by: (None, by * kept[0], by * kept[1]))
