"""The posterior density in the coordinates that NUTS moves in.

Where a term names a ridge, the data fix a product such as τ²βᵏ far better than either factor, so
that product is one coordinate and log β another. The nugget keeps its own scale, on which it is
near normal. Every coordinate is folded smoothly into its prior's range, and the Jacobians keep
those priors flat.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self
from weakref import WeakValueDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.buffer_callback import buffer_callback

from crugp.inference.fitting import Estimate
from crugp.inference.hmc.placed_likelihood import PlacedLikelihood
from crugp.inference.problem import Model
from crugp.inference.ranges import LEAST_SHARE_OF_TOP
from crugp.model.geometry import Array, Index
from crugp.model.location_errors import ErrorLaw

# A fold's corner is this many posterior standard deviations wide. A sharper one would need shorter
# steps, and a softer one would bend the posterior far from its bounds.
_SOFTNESS = 0.7
# Before the data, a logarithm is taken to have an sd of 2, and log σ²ᵤ, which kriging does not fit,
# an sd of 1. These only set the first steps' sizes.
_LOG_INFORMATION = 0.25
_LOCATION_INFORMATION = 1.0
# A ridge's power k is kept in this range, in case the kriging fit says little about it.
_RIDGE_POWERS = (0.25, 6)
# Compiled code finds its likelihood here, so that it serves every dataset of one shape.
_LIKELIHOODS: WeakValueDictionary[int, PlacedLikelihood] = WeakValueDictionary()

# "theta" has the free parameters' coordinates, and "z" the displacements as (station, axis).
Position = dict[str, Any]


@jax.tree_util.register_static
@dataclass(frozen=True)
class Structure:
    """All that compiled code depends on, besides the arrays' shapes."""

    law: ErrorLaw
    free: tuple[bool, ...]
    is_log: tuple[bool, ...]
    ridges: tuple[tuple[int, int], ...]  # The numbers of both parameters of each, as τ² and β.


class SamplingTarget(NamedTuple):
    """One posterior, as JAX takes it. Vectors run over the model's parameters, and then σ²ᵤ."""

    structure: Structure
    handle: int  # Its key in `_LIKELIHOODS`.
    points: Array  # Where the moving stations are recorded.
    spread: Array  # The size of their location errors.
    fitted: Array  # The kriging fit, which gives the fixed parameters their values.
    limits: Array  # The priors, as rows of (low, high); logarithms where those are sampled.
    powers: Array  # Of each ridge's second parameter, in its product.
    units: Array  # What one unit of each coordinate is worth, well inside its limits.

    @classmethod
    def build(
        cls, model: Model, likelihood: PlacedLikelihood, estimate: Estimate, ranges: Array
    ) -> tuple[Self, Array, Array]:
        """Return the target, and a centre and a covariance for `theta` from the kriging fit.

        `ranges` has the priors of the model's parameters. The caller must keep `likelihood` alive
        for as long as the target is used.
        """
        free = np.append(model.free, "location_variance" in model.priors)
        is_log = np.append(model.covariance.is_log, True)
        # If σ²ᵤ is not sampled, any range serves.
        low, high = model.priors.get("location_variance", (1.0, 2.0))
        limits = np.vstack([ranges, [max(low, LEAST_SHARE_OF_TOP * high), high]])
        limits[is_log] = np.log(limits[is_log])
        fitted = np.append(estimate.parameters, (low + high) / 2)
        centre = np.log(fitted, out=fitted.copy(), where=is_log)

        # The priors keep the information finite where the data say nothing. A flat one's variance
        # is a twelfth of its squared width.
        information = np.diag(np.where(is_log, _LOG_INFORMATION, 12 / np.ptp(limits, axis=1) ** 2))
        information[-1, -1] = _LOCATION_INFORMATION
        information[:-1, :-1] += estimate.information

        # This power makes a ridge's product uncorrelated with its second parameter.
        ridges = _free_ridges(model, free)
        powers = np.clip([information[i, j] / information[i, i] for i, j in ridges], *_RIDGE_POWERS)
        from_products = np.eye(len(free))
        for (i, j), power in zip(ridges, powers, strict=True):
            from_products[i, j] = -power
            centre[i] += power * centre[j]
        information = (from_products.T @ information @ from_products)[np.ix_(free, free)]

        scale = information.diagonal() ** -0.5
        scaled_covariance = np.linalg.inv(information * scale * scale[:, None])
        units = np.ones(len(free))
        units[free] = _SOFTNESS * scale * np.sqrt(scaled_covariance.diagonal())

        stations = likelihood.stations
        sites = stations.sites[stations.owner[stations.moving]]
        _LIKELIHOODS[id(likelihood)] = likelihood
        target = cls(
            structure=Structure(sites.law, tuple(free.tolist()), tuple(is_log.tolist()), ridges),
            handle=id(likelihood),
            points=sites.points,
            spread=sites.spread,
            fitted=fitted,
            limits=limits,
            powers=powers,
            units=units,
        )
        in_units = scale / units[free]
        return target, (centre / units)[free], scaled_covariance * in_units * in_units[:, None]

    def parameters(self, theta: Any) -> tuple[Any, Any]:
        """Return all the parameters at the coordinates `theta`, and that map's log Jacobian."""
        structure = self.structure
        limits = self.limits
        unfolded = dict(zip(np.flatnonzero(structure.free).tolist(), theta, strict=True))
        values = list(self.fitted)
        log_jacobian = 0.0

        def fold(number: int, low: Any, high: Any) -> Any:
            nonlocal log_jacobian
            value, log_slope = _fold(unfolded.pop(number), low, high, self.units[number])
            log_jacobian += log_slope
            return value

        folded = {}
        for (i, j), power in zip(structure.ridges, self.powers, strict=True):
            least_product, greatest_product = limits[i] + power * limits[j]
            product = fold(i, least_product, greatest_product)
            # Given the product, the second parameter must also keep the first within its limits.
            low, high = (product - limits[i, ::-1]) / power
            folded[j] = fold(j, jnp.maximum(low, limits[j, 0]), jnp.minimum(high, limits[j, 1]))
            folded[i] = product - power * folded[j]
        for number in list(unfolded):
            low, high = limits[number]
            folded[number] = fold(number, low, high)
        for number, value in folded.items():
            if structure.is_log[number]:
                values[number] = jnp.exp(value)
                log_jacobian += value
            else:
                values[number] = value
        return jnp.stack(values), log_jacobian

    def potential(self, position: Position) -> Any:
        """Return the negative log posterior density: ½|z|² − log Jacobian − log likelihood."""
        values, log_jacobian = self.parameters(position["theta"])
        z = position["z"]
        spread: Any = self.spread
        samples_location_variance = self.structure.free[-1]
        if samples_location_variance:
            spread = jnp.full_like(spread, jnp.sqrt(values[-1]))
        moved = self.structure.law.displace(self.points, spread, z, jnp)
        return (z * z).sum() / 2 - log_jacobian - _log_likelihood(self.handle, values[:-1], moved)


def _free_ridges(model: Model, free: Index) -> tuple[tuple[int, int], ...]:
    """Return the numbers of both parameters of each ridge along which both are free."""
    names = model.covariance.names
    ridges = [
        (names.index(first), names.index(second))
        for term in model.covariance.terms
        for first, second in term.ridges()
    ]
    return tuple((i, j) for i, j in ridges if free[i] and free[j])


def _fold(coordinate: Any, low: Any, high: Any, unit: Any) -> tuple[Any, Any]:
    """Map a coordinate into (low, high), and return the value with the log of its slope in units.

    The map is a difference of two softplus functions, log(1 + eˣ). So the value is `unit` times the
    coordinate well inside the range, and bends away at each end.
    """
    above_low = coordinate - low / unit
    above_high = coordinate - high / unit
    rise = jnp.logaddexp(above_low, 0.0)
    fall = jnp.logaddexp(above_high, 0.0)
    log_slope = above_low - rise - fall + jnp.log(-jnp.expm1((low - high) / unit))
    return low + unit * (rise - fall), log_slope


def _on_host(context: Any, outputs: Any, handle: Any, parameters: Any, moved: Any) -> None:
    """Write the log likelihood and both its gradients into XLA's `outputs`, from NumPy."""
    likelihood = _LIKELIHOODS[int(np.asarray(handle))]
    value, by_parameters, by_moved = map(np.asarray, outputs)
    stations = likelihood.stations
    positions = stations.resting.copy()
    positions[stations.moving] = np.asarray(moved)
    try:
        with np.errstate(all="ignore"):
            found = likelihood(np.asarray(parameters), positions)
    except np.linalg.LinAlgError:
        # NUTS rejects the step and counts it as divergent.
        value[()] = -np.inf
        by_parameters[:] = 0.0
        by_moved[:] = 0.0
    else:
        value[()] = found.value
        by_parameters[:] = found.by_parameter
        by_moved[:] = found.by_position[stations.moving]


def _with_gradients(handle: Any, parameters: Any, moved: Any) -> tuple[Any, tuple[Any, Any]]:
    """Call `_on_host` from compiled code, and return the value and both its gradients."""
    shapes = [(), parameters.shape, moved.shape]
    outputs = tuple(jax.ShapeDtypeStruct(shape, float) for shape in shapes)
    value, by_parameters, by_moved = buffer_callback(_on_host, outputs)(handle, parameters, moved)
    return value, (by_parameters, by_moved)


def _backward(gradients: tuple[Any, Any], by_value: Any) -> tuple[None, Any, Any]:
    """Give JAX's chain rule the gradients that came with the value. The handle has none."""
    by_parameters, by_moved = gradients
    return None, by_value * by_parameters, by_value * by_moved


@jax.custom_vjp
def _log_likelihood(handle: Any, parameters: Any, moved: Any) -> Any:
    """Return the log likelihood, given the moving stations' embedded positions."""
    value, _ = _with_gradients(handle, parameters, moved)
    return value


_log_likelihood.defvjp(_with_gradients, _backward)
