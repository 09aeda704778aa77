"""What every method starts from: observations, a model of the field, and its parameters."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from crugp.errors import InputError
from crugp.model.geometry import Array, Index
from crugp.model.kernels import Exponential, Kernel
from crugp.model.sites import Sites

# Added to the diagonal as a share of τ², so that a zero nugget survives rounding.
JITTER = 1e-10
DENSE_UP_TO = 3000
DENSE_LIMIT = 12_000


class Parameters(NamedTuple):
    """The paper's τ², β and σ²ₓ."""

    tau2: float
    beta: float
    nugget: float


@dataclass(frozen=True, eq=False, init=False)
class Observations:
    """Values at uncertain sites, each perhaps with a known error variance."""

    sites: Sites
    values: Array
    error_variance: Array

    def __init__(self, sites: Sites, values: ArrayLike, error_variance: ArrayLike = 0.0) -> None:
        known = np.asarray(values, float)
        if known.shape != (len(sites),) or not np.isfinite(known).all():
            raise InputError(f"Give one finite value for each of the {len(sites)} sites.")
        errors = np.broadcast_to(np.asarray(error_variance, float), known.shape)
        if not (np.isfinite(errors) & (errors >= 0)).all():
            raise InputError("An error variance is negative or missing. Give zero or more.")
        self.__dict__.update(sites=sites, values=known, error_variance=errors)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Index | slice) -> Self:
        return type(self)(self.sites[rows], self.values[rows], self.error_variance[rows])

    def ignoring_location_error(self) -> Self:
        """The same values as KILE and HMC0 see them."""
        return replace(self, sites=self.sites.exact())

    def noise(self, parameters: Parameters) -> Array:
        """What each value's variance has that no other value shares."""
        own = parameters.nugget / self.sites.counts
        return own + self.error_variance + JITTER * parameters.tau2


@dataclass(frozen=True)
class Model:
    """The field's kernel and mean, what is known of its parameters, and how to solve for it.

    Attributes
    ----------
    fixed
        Values of any of `tau2`, `beta` and `nugget`.
    priors
        Their flat ranges, which also bound a kriging fit. A range for `location_variance` makes
        HMC sample it.
    neighbours
        How many earlier neighbours the Vecchia solver conditions on.
    """

    kernel: Kernel = field(default_factory=Exponential)
    mean: Literal["constant", "sample", "zero", "latitude"] = "constant"
    fixed: Mapping[str, float] = field(default_factory=dict)
    priors: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    solver: Literal["auto", "dense", "vecchia"] = "auto"
    neighbours: int = 30

    def __post_init__(self) -> None:
        names = set(Parameters._fields)
        if unknown := (set(self.fixed) - names) | (
            set(self.priors) - names - {"location_variance"}
        ):
            raise InputError(f"{min(unknown)!r} is not a parameter. Use tau2, beta or nugget.")
        if self.mean not in ("constant", "sample", "zero", "latitude"):
            raise InputError(
                f"{self.mean!r} is not a mean. Use constant, sample, zero or latitude."
            )

    @property
    def free(self) -> Index:
        return np.array([name not in self.fixed for name in Parameters._fields])

    def uses_vecchia(self, size: int, dense_up_to: int = DENSE_UP_TO) -> bool:
        if self.solver == "dense" and size > DENSE_LIMIT:
            raise InputError(
                f"{size:,} observations are more than the dense solver's {DENSE_LIMIT:,}. "
                "Set solver to vecchia or auto."
            )
        return self.solver == "vecchia" or (self.solver == "auto" and size > dense_up_to)

    def offset(self, data: Observations) -> float:
        """What is taken from the values first and added back last.

        An estimated mean absorbs it, so there it only saves digits.
        """
        return 0.0 if self.mean == "zero" else float(data.values.mean())

    def trend(self, points: Array) -> Array:
        """The columns whose coefficients are estimated along with the field."""
        columns = {"constant": 1, "latitude": 2}.get(self.mean, 0)
        return np.column_stack([np.ones(len(points)), points[:, -1]])[:, :columns]

    def columns(self, data: Observations) -> Array:
        """The offset values, and then the trend."""
        trend = self.trend(data.sites.points)
        if self.mean == "latitude" and np.ptp(trend[:, 1]) == 0:
            raise InputError(
                "All values are at one latitude, so no trend fits. Set mean to constant."
            )
        return np.column_stack([data.values - self.offset(data), trend])


class Trend(NamedTuple):
    """Generalised least squares, from the Gram matrix of `Model.columns` under K⁻¹."""

    residual: Array  # Combines the columns into the residual.
    covariance: Array  # Of the coefficients.
    misfit: float

    @classmethod
    def from_gram(cls, gram: Array) -> Self:
        covariance = np.linalg.inv(gram[1:, 1:])
        residual = np.concatenate([[1.0], -covariance @ gram[1:, 0]])
        return cls(residual, covariance, float(residual @ gram @ residual))


class Score(NamedTuple):
    """A log likelihood, with its gradient and information in (log τ², log β, σ²ₓ)."""

    value: float
    gradient: Array
    information: Array
