"""What every method starts from: observations, and a model of the field."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from crugp.caching import cached_property
from crugp.covariance.terms import Part
from crugp.covariance.total import Covariance
from crugp.errors import InputError
from crugp.model.geometry import Array, Index
from crugp.model.kernels import Exponential
from crugp.model.sites import Sites

DENSE_UP_TO = 3000
DENSE_LIMIT = 12_000


@dataclass(frozen=True, eq=False, init=False)
class Observations:
    """Values at uncertain sites.

    Parameters
    ----------
    sites
        Where the values are recorded, and how far off that may be.
    values
        One finite number a site.
    error_variance
        The known variance of each value's own error: one number, or one a site.
    error_covariance
        A matrix of known errors that values share. It adds to `error_variance`, and needs the
        dense solver.
    """

    sites: Sites
    values: Array
    error_variance: Array
    error_covariance: Array | None

    def __init__(
        self,
        sites: Sites,
        values: ArrayLike,
        error_variance: ArrayLike = 0.0,
        error_covariance: ArrayLike | None = None,
    ) -> None:
        known = np.asarray(values, float)
        if known.shape != (len(sites),) or not np.isfinite(known).all():
            raise InputError(f"Give one finite value for each of the {len(sites)} sites.")
        errors = np.broadcast_to(np.asarray(error_variance, float), known.shape)
        if not (np.isfinite(errors) & (errors >= 0)).all():
            raise InputError("An error variance is negative or missing. Give zero or more.")
        layers = {**sites.layers, "error_variance": errors}
        layers.pop("error_covariance", None)
        if error_covariance is not None:
            layers["error_covariance"] = _symmetric(error_covariance, len(known))
        self.__dict__.update(
            sites=replace(sites, layers=layers),
            values=known,
            error_variance=errors,
            error_covariance=layers.get("error_covariance"),
        )

    @classmethod
    def at(cls, sites: Sites, values: Array) -> Self:
        """Values with the errors that the sites carry already, which need no check."""
        data = object.__new__(cls)
        data.__dict__.update(
            sites=sites,
            values=values,
            error_variance=sites.layer("error_variance"),
            error_covariance=sites.layers.get("error_covariance"),
        )
        return data

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Index | slice) -> Self:
        return self.at(self.sites[rows], self.values[rows])

    def ignoring_location_error(self) -> Self:
        """The same values as KILE and HMC0 see them.

        Returns
        -------
        Observations
            With exact sites.
        """
        return self.at(self.sites.exact(), self.values)


def _symmetric(matrix: ArrayLike, size: int) -> Array:
    square = np.asarray(matrix, float)
    if square.shape != (size, size) or not np.allclose(square, square.T, 1e-5, 0):
        raise InputError(f"Give error_covariance as a finite, symmetric {size} × {size} matrix.")
    return square


@dataclass(frozen=True)
class Model:
    """The field's covariance and mean, what is known of its parameters, and how to solve for it.

    Parameters
    ----------
    kernel
        A kernel, a term, or a sum of them. A nugget is added.
    mean
        `constant` or `latitude` (a line in the last coordinate), which are estimated; `sample`,
        the values' mean taken as known; or `zero`. The sites' covariates are added to it.
    fixed
        Values of any of the parameters, such as `tau2`, `beta` and `nugget`.
    priors
        Their flat ranges, which also bound a kriging fit. A range for `location_variance` makes
        HMC sample it.
    solver
        `dense`, `vecchia`, or `auto` to choose by the number of values.
    neighbours
        How many earlier neighbours the Vecchia solver conditions on.
    """

    kernel: Part = field(default_factory=Exponential)
    mean: Literal["constant", "sample", "zero", "latitude"] = "constant"
    fixed: Mapping[str, float] = field(default_factory=dict)
    priors: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    solver: Literal["auto", "dense", "vecchia"] = "auto"
    neighbours: int = 30

    def __post_init__(self) -> None:
        names = self.covariance.names
        if unknown := {*self.fixed, *(set(self.priors) - {"location_variance"})} - set(names):
            raise InputError(f"{min(unknown)!r} is not a parameter. Use {', '.join(names)}.")
        if self.mean not in ("constant", "sample", "zero", "latitude"):
            raise InputError(
                f"{self.mean!r} is not a mean. Use constant, sample, zero or latitude."
            )

    @cached_property
    def covariance(self) -> Covariance:
        return Covariance(self.kernel)

    @property
    def free(self) -> Index:
        return np.array([name not in self.fixed for name in self.covariance.names], bool)

    def uses_vecchia(self, sites: Sites, dense_up_to: int = DENSE_UP_TO) -> bool:
        size, is_correlated = len(sites), "error_covariance" in sites.layers
        if is_correlated and (self.solver == "vecchia" or size > DENSE_LIMIT):
            raise InputError(
                f"error_covariance needs the dense solver, which takes {DENSE_LIMIT:,} values at "
                "most. Set solver to auto, and choose a region that holds no more."
            )
        if self.solver == "dense" and size > DENSE_LIMIT:
            raise InputError(
                f"{size:,} observations are more than the dense solver's {DENSE_LIMIT:,}. "
                "Set solver to vecchia or auto."
            )
        is_large = size > dense_up_to and not is_correlated
        return self.solver == "vecchia" or (self.solver == "auto" and is_large)

    def offset(self, data: Observations) -> float:
        """What is taken from the values first and added back last.

        An estimated mean absorbs it, so there it only saves digits.
        """
        return 0.0 if self.mean == "zero" else float(data.values.mean())

    def trend(self, sites: Sites) -> Array:
        """The columns whose coefficients are estimated along with the field."""
        columns = {"constant": 1, "latitude": 2}.get(self.mean, 0)
        own = np.column_stack([np.ones(len(sites)), sites.points[:, -1]])[:, :columns]
        return np.hstack([own, sites.layer("covariates")])

    def columns(self, data: Observations) -> Array:
        """The offset values, and then the trend."""
        trend = self.trend(data.sites)
        if self.mean == "latitude" and np.ptp(trend[:, 1]) == 0:
            raise InputError(
                "All values are at one latitude, so no trend fits. Set mean to constant."
            )
        if "covariates" in data.sites.layers:
            scaled = trend / np.maximum(np.abs(trend).max(0), 1e-300)
            if np.linalg.matrix_rank(scaled, rtol=1e-7) < trend.shape[1]:
                raise InputError(
                    "A covariate is constant where there are values, or is a sum of the others "
                    "and the mean, so its slope cannot be fitted. Leave it out."
                )
        return np.column_stack([data.values - self.offset(data), trend])


class Trend(NamedTuple):
    """Generalised least squares, from the Gram matrix of `Model.columns` under K⁻¹."""

    residual: Array  # Combines the columns into the residual.
    covariance: Array  # Of the coefficients.
    misfit: float

    @classmethod
    def from_gram(cls, gram: Array) -> Self:
        # One column is usual, and HMC is here too often for LAPACK's overhead.
        is_one = len(gram) == 2 and gram[1, 1] > 0
        covariance = 1 / gram[1:, 1:] if is_one else np.linalg.inv(gram[1:, 1:])
        residual = np.concatenate([[1.0], -covariance @ gram[1:, 0]])
        return cls(residual, covariance, float(residual @ gram @ residual))

    def log_density(self, *, restricted: bool) -> tuple[float, Array]:
        """What the Gram matrix adds to the log likelihood, and −2 × the derivative in it.

        If `restricted`, the coefficients are integrated out; otherwise they are at their best.
        """
        value, mixing = -self.misfit / 2, self.residual * self.residual[:, None]
        if restricted and self.covariance.size:
            square = self.covariance
            value += (
                np.log(square[0, 0]) if square.size == 1 else np.linalg.slogdet(square)[1]
            ) / 2
            mixing[1:, 1:] += self.covariance
        return value, mixing


class Score(NamedTuple):
    """A log likelihood, with its gradient and information in the searched coordinates."""

    value: float
    gradient: Array
    information: Array
