"""A fitted method in Python: its maps, means and scores, as xarray and pandas objects."""

import os
import warnings
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeAlias

import pandas as pd
import xarray as xr

from crugp.analysis import tables
from crugp.analysis.hindcast import run_hindcast
from crugp.analysis.predict_stage import Reconstruction
from crugp.config.analysis import STAGE_KEYS, Analysis
from crugp.config.checking import checked
from crugp.data.targets import Targets, targets_of
from crugp.errors import InputError
from crugp.execution.runner import Runner
from crugp.means import annual
from crugp.means.areas import Area, areas_of
from crugp.means.persistence import Persistence, complete_years, estimate_persistence
from crugp.steps.provenance import provenance

Data: TypeAlias = xr.DataArray | xr.Dataset | pd.DataFrame | str | os.PathLike[str]
Target: TypeAlias = Data | float | None

# These change how a fit is used, not the fit.
_PREDICT_KEYS = STAGE_KEYS["predict"] - STAGE_KEYS["sample"] - {"chains"}


class Fit:
    """One method fitted to one field or a series. Make it with `crugp.fit`."""

    def __init__(
        self,
        reconstruction: Reconstruction,
        runner: Runner,
        covariance: xr.Dataset | None,
        in_memory: tuple[Any, Any],
    ) -> None:
        # A hindcast reads other years of the data, and of what was learned from.
        self._covariance, self._in_memory = covariance, in_memory
        self._fitted, self._setup, self._runner = reconstruction, reconstruction.setup, runner

    def __repr__(self) -> str:
        return f"<crugp.Fit: {self._setup.method} on {len(self._setup)} field(s)>"

    @property
    def observations(self) -> xr.Dataset:
        """The data as fitted: cut, averaged and with any baseline removed.

        Returns
        -------
        xarray.Dataset
            What the workflow writes as `observations.nc`. The values are in `observed`.
        """
        data = self._setup.observations
        return _decoded(data.assign_attrs(provenance(data, self._setup.settings)))

    @property
    def parameters(self) -> pd.DataFrame:
        """The fitted parameters and slopes, with their standard errors.

        Returns
        -------
        pandas.DataFrame
            What the workflow writes as `parameters.csv`: a row for each parameter of each step.
        """
        return tables.parameter_table([(self._setup, self._fitted.describe())])

    @property
    def covariance(self) -> xr.Dataset:
        """What was learned. Give it, or the file that `to_netcdf` makes, as `learn_from`.

        Returns
        -------
        xarray.Dataset
            What the workflow writes as `covariance.nc`.

        Raises
        ------
        InputError
            If the fit was not made with `covariance="learned"`.
        """
        if self._covariance is None:
            raise InputError('Nothing was learned. Fit with covariance="learned".')
        return self._covariance

    @property
    def posterior(self) -> xr.DataTree:
        """HMC's draws, for ArviZ.

        Returns
        -------
        xarray.DataTree
            What the workflow writes as `hmc_posterior.nc`.

        Raises
        ------
        InputError
            If the method is not `hmc` or `hmc0`.
        """
        if not self._setup.is_sampled:
            raise InputError(f"{self._setup.method} has no posterior. Fit with hmc or hmc0.")
        return self._fitted.posterior()

    def predict(self, target: Target = None, **settings: Any) -> xr.Dataset:
        """Map the field.

        Parameters
        ----------
        target
            A grid spacing in degrees, a table of points, or another dataset whose grid to use.
            Default: the fit's `target`.
        **settings
            Keys that change how a fit is used: `predict`, `support`, `level`, `intervals`,
            `members`, `domain` and `mask_below`.

        Returns
        -------
        xarray.Dataset
            `estimate`, `sd`, `lower`, `upper` and the rest of a method's file.
        """
        (fitted, targets), blocks = self._request(target, settings), list[xr.Dataset]()
        with self._runner:
            fitted.predict(self._runner, (targets, blocks.extend))
        return _joined(blocks)

    def area_means(self, target: Target = None, **settings: Any) -> xr.Dataset:
        """Average the field over the region, the hemispheres and Arctic in it, and any `boxes`.

        Parameters
        ----------
        target
            As for `predict`. Its spacing does not change a mean, which is an integral.
        **settings
            As for `predict`, and `boxes`.

        Returns
        -------
        xarray.Dataset
            `estimate`, `sd`, `lower` and `upper` by area and time, beside the data's plain mean.
        """
        summaries, areas = self._average(target, settings)
        return _by_area(tables.area_means(summaries, areas))

    def annual_maps(self, target: Target = None, **settings: Any) -> xr.Dataset:
        """Map the mean of each complete year of a monthly series.

        Intervals and members allow for errors that persist from month to month.

        Parameters
        ----------
        target
            As for `predict`.
        **settings
            As for `predict`.

        Returns
        -------
        xarray.Dataset
            `estimate`, `sd`, `lower`, `upper` and any `members`, with one step a calendar year.
            They are missing wherever a month is.

        Raises
        ------
        InputError
            If the fit is not monthly, or has no year with all twelve months.
        """
        (fitted, targets), years = self._request(target, settings), list[xr.Dataset]()
        about = fitted.setup, self._persistence
        with self._runner:
            maps = targets, lambda blocks: years.extend(annual.annual_maps(blocks, *about))
            fitted.predict(self._runner, maps)
        return _joined(years)

    def annual_area_means(self, target: Target = None, **settings: Any) -> xr.Dataset:
        """Average a monthly series over each area and each complete year.

        Intervals allow for errors that persist from month to month.

        Parameters
        ----------
        target
            As for `area_means`.
        **settings
            As for `area_means`.

        Returns
        -------
        xarray.Dataset
            As `area_means`, with one step a calendar year.

        Raises
        ------
        InputError
            If the fit is not monthly, or has no year with all twelve months.
        """
        persistence = {self._setup.method: self._persistence}
        return _by_area(annual.annual_area_means(*self._average(target, settings), persistence))

    def scores(self) -> pd.DataFrame:
        """Cross-validate, and score against `holdout` or what `thin` left out.

        Returns
        -------
        pandas.DataFrame
            A row for each scheme, with `n`, `rmse`, `crps`, `log_score` and `coverage`.
        """
        return tables.score_tables(self._assessed)["scores"]

    def zone_scores(self) -> pd.DataFrame:
        """Split `scores` by latitude zone and season, and warn if a coverage is clearly off.

        Returns
        -------
        pandas.DataFrame
            A row for each scheme, `zone` and `season`, each of which may be `all`. Beside the
            scores are the `bias`, what chance leaves open of the coverage, and a `verdict`.
        """
        return tables.zone_tables(self._assessed)["zone_scores"]

    def hindcast(self, years: Any = None) -> pd.DataFrame:
        """Give some years of the record the gaps of earlier ones, and score what that hides.

        All is prepared, learned and fitted afresh without the hidden values, whichever `years`
        were fitted.

        Parameters
        ----------
        years
            Those to test and those whose coverage they get, as `"1981-1990:1881-1890"` or a pair
            of ranges. Default: the fit's `hindcast`.

        Returns
        -------
        pandas.DataFrame
            As `zone_scores`, with the RMSE and bias of each field's mean over its hidden values.

        Raises
        ------
        InputError
            If the years lie outside the record, or hide nothing.
        """
        given = {} if years is None else {"hindcast": years}
        settings = checked(Analysis, dict(self._setup.settings) | given)
        if not settings.hindcast:
            raise InputError("Give the years of the hindcast, as `1981-1990:1881-1890`.")
        with self._runner:
            found = run_hindcast(settings, self._runner, *self._in_memory)
        return tables.hindcast_table(found, settings)

    @cached_property
    def _assessed(self) -> tables.Summaries:
        with self._runner:
            return [(self._setup, self._fitted.predict(self._runner, assess=True))]

    @cached_property
    def _persistence(self) -> Persistence:
        if not len(complete_years(self._setup.observations)):
            raise InputError(
                "Annual means need every month from a January to its December. Fit with "
                "`monthly=True` and `years` that are complete, and without `months`."
            )
        with self._runner:
            return estimate_persistence(self._fitted, self._runner)

    def _average(
        self, target: Target, changes: dict[str, Any]
    ) -> tuple[tables.Summaries, dict[str, Area]]:
        fitted, targets = self._request(target, changes)
        setup = fitted.setup
        if not (areas := areas_of(setup.observations, targets, setup.settings)):
            raise InputError("Area means need a grid. Give `target` as a spacing in degrees.")
        with self._runner:
            return [(setup, fitted.predict(self._runner, areas=areas))], areas

    def _request(self, target: Target, changes: dict[str, Any]) -> tuple[Reconstruction, Targets]:
        is_object = isinstance(target, xr.DataArray | xr.Dataset | pd.DataFrame)
        given = changes | ({} if is_object or target is None else {"target": target})
        settings = checked(Analysis, dict(self._setup.settings) | given)
        if fixed := set(changes) - _PREDICT_KEYS:
            raise InputError(f"{min(fixed)} changes the fit. Pass it to crugp.fit.")
        fitted = replace(self._fitted, setup=replace(self._setup, settings=settings))
        if isinstance(target, xr.DataArray | xr.Dataset | pd.DataFrame):
            return fitted, targets_of(settings, self._setup.observations, target)
        return fitted, targets_of(settings, self._setup.observations)


def _joined(blocks: list[xr.Dataset]) -> xr.Dataset:
    whole = xr.concat(blocks, "time", data_vars="minimal", coords="minimal", compat="override")
    return _decoded(whole.assign_attrs(blocks[-1].attrs))


def _by_area(means: xr.Dataset) -> xr.Dataset:
    means = means.swap_dims(area="area_name").rename(area_name="area")
    return _decoded(means.squeeze("method", drop=True))


def _decoded(dataset: xr.Dataset) -> xr.Dataset:
    """With dates for times, and an encoding that keeps it CF when it is saved."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)
        decoded = xr.decode_cf(dataset, decode_timedelta=False)
    for name, variable in decoded.variables.items():
        if name in decoded.coords or str(name).endswith("_bnds"):
            variable.encoding["_FillValue"] = None
    decoded.encoding["unlimited_dims"] = {"time"} if "point" in decoded.dims else set()
    return decoded
