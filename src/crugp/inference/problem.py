"""What every method starts from: observations, and a model of the field."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from crugp.caching import cached_property
from crugp.covariance.terms import Part
from crugp.covariance.total import Covariance
from crugp.errors import InputError
from crugp.model.geometry import Array, Index
from crugp.model.kernels import Exponential
from crugp.model.sites import Sites

# `solver: auto` is exact up to this many values. The dense solver's time grows as their cube and
# Vecchia's in proportion, so beyond it exactness costs ever more.
DENSE_UP_TO = 3000
# The dense solver refuses more values than this: one matrix is then 1.2 GB, and a fit has several.
DENSE_LIMIT = 12_000
# Each kind of mean, and how many of the columns (1, latitude) it estimates a coefficient for.
_COLUMNS_OF_MEAN = {"constant": 1, "sample": 0, "zero": 0, "latitude": 2}
# Columns of the trend that agree to this share are one column, stored in single precision.
_COLLINEAR = 1e-7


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
        """Return observations whose errors are those that the sites carry, without checks."""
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
        """Drop the location errors, which gives these values as KILE and HMC0 see them.

        Returns
        -------
        Observations
            With exact sites.
        """
        return self.at(self.sites.exact(), self.values)


def _symmetric(matrix: ArrayLike, size: int) -> Array:
    """Return the user's error covariance as an array, or refuse one that cannot be such."""
    square = np.asarray(matrix, float)
    if square.shape != (size, size) or not np.allclose(square, square.T, rtol=1e-5, atol=0):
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
        """Refuse a parameter or a mean that does not exist."""
        names = self.covariance.names
        mentioned = set(self.fixed) | (set(self.priors) - {"location_variance"})
        if unknown := mentioned - set(names):
            raise InputError(f"{min(unknown)!r} is not a parameter. Use {', '.join(names)}.")
        if self.mean not in tuple(_COLUMNS_OF_MEAN):
            raise InputError(
                f"{self.mean!r} is not a mean. Use constant, sample, zero or latitude."
            )

    @cached_property
    def covariance(self) -> Covariance:
        """The sum of the kernel's terms, the nugget and the known errors."""
        return Covariance(self.kernel)

    @property
    def free(self) -> Index:
        """For each of the covariance's parameters, whether it is estimated and not fixed."""
        return np.array([name not in self.fixed for name in self.covariance.names], bool)

    def uses_vecchia(self, sites: Sites, dense_up_to: int = DENSE_UP_TO) -> bool:
        """Say whether these sites take Vecchia's solver, or refuse if no solver allowed can."""
        size = len(sites)
        is_correlated = "error_covariance" in sites.layers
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
        """Return what is taken from the values first and added back last: their mean, or zero.

        An estimated mean absorbs it, so there it only saves digits.
        """
        return 0.0 if self.mean == "zero" else float(self.unexpected(data).mean())

    def unexpected(self, data: Observations) -> Array:
        """Return the values less any mean that the covariance's terms know."""
        return data.values - self.covariance.expectation(data.sites)

    def trend(self, sites: Sites) -> Array:
        """Return X, shaped (site, coefficient): the mean's own columns, then the covariates."""
        line = np.column_stack([np.ones(len(sites)), sites.points[:, -1]])
        return np.hstack([line[:, : _COLUMNS_OF_MEAN[self.mean]], sites.layer("covariates")])

    def columns(self, data: Observations) -> Array:
        """Return [y X], the offset values and then the trend, or refuse if no trend can fit."""
        trend = self.trend(data.sites)
        if self.mean == "latitude" and np.ptp(trend[:, 1]) == 0:
            raise InputError(
                "All values are at one latitude, so no trend fits. Set mean to constant."
            )
        if "covariates" in data.sites.layers:
            scaled = trend / np.maximum(np.abs(trend).max(0), 1e-300)
            if np.linalg.matrix_rank(scaled, rtol=_COLLINEAR) < trend.shape[1]:
                raise InputError(
                    "A covariate is constant where there are values, or is a sum of the others "
                    "and the mean, so its slope cannot be fitted. Leave it out."
                )
        return np.column_stack([self.unexpected(data) - self.offset(data), trend])
