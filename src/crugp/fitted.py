"""A fitted method in Python: its maps, means and scores, as xarray and pandas objects."""

import os
import warnings
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeAlias

import pandas as pd
import xarray as xr

from crugp.analysis.parameter_table import parameter_table
from crugp.analysis.pipeline import Job, Pipeline
from crugp.analysis.region_hindcast import hindcast_regions
from crugp.analysis.sequence import ANNUAL, HINDCAST, LEARN, PERSIST, POSTERIOR, PREDICT, PREPARE
from crugp.analysis.stage import Task
from crugp.analysis.stages import hindcast
from crugp.analysis.stages.annual import YearResults, changes_of
from crugp.analysis.stages.fit import setup_of
from crugp.analysis.stages.predict import Predictions, reconstruction_of
from crugp.analysis.where import areas_for
from crugp.config.analysis import SAMPLERS, STAGE_KEYS, Analysis
from crugp.config.checking import checked
from crugp.config.keys import Decides
from crugp.errors import InputError
from crugp.execution.blocks import stack
from crugp.means import annual, area_tables, change_sums
from crugp.means.areas import Area
from crugp.means.changes import ResolvedChange
from crugp.output.change_datasets import by_labels
from crugp.skill import tables
from crugp.skill.region_scores import regions_table
from crugp.steps.provenance import provenance
from crugp.steps.reconstruction import Summaries

Data: TypeAlias = xr.DataArray | xr.Dataset | pd.DataFrame | str | os.PathLike[str]
Target: TypeAlias = Data | float | None

# These change how a fit is used, not the fit.
_PREDICT_KEYS = STAGE_KEYS[Decides.PREDICT] - STAGE_KEYS[Decides.SAMPLE]


class Fit:
    """One method fitted to one field or a series. Make it with `crugp.fit`."""

    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline = pipeline
        self._settings = pipeline.settings
        self._runner = pipeline.runner
        self._method: str = pipeline.settings.chosen_methods[0]

    def __repr__(self) -> str:
        steps = self._pipeline.result(Task(PREPARE)).sizes["time"]
        return f"<crugp.Fit: {self._method} on {steps} field(s)>"

    @property
    def observations(self) -> xr.Dataset:
        """The data as fitted: cut, averaged and with any baseline removed.

        Returns
        -------
        xarray.Dataset
            What the workflow writes as `observations.nc`. The values are in `observed`.
        """
        data = self._pipeline.result(Task(PREPARE))
        return _decoded(data.assign_attrs(provenance(data, self._settings)))

    @property
    def parameters(self) -> pd.DataFrame:
        """The fitted parameters and slopes, with their standard errors.

        Returns
        -------
        pandas.DataFrame
            What the workflow writes as `parameters.csv`: a row for each parameter of each step.
        """
        fitted = reconstruction_of(self._predicting())
        summary = stack([predictor.summary() for predictor in fitted.predictors()])
        return parameter_table([(fitted.setup, summary)])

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
        if not LEARN.applies(self._settings):
            raise InputError('Nothing was learned. Fit with covariance="learned".')
        return self._pipeline.result(Task(LEARN)).dataset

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
        if self._method not in SAMPLERS:
            raise InputError(f"{self._method} has no posterior. Fit with hmc or hmc0.")
        return self._pipeline.result(Task(POSTERIOR, self._method)).copy(deep=True)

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
        return maps_in_memory(self._predicting(target, settings))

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
        summaries, areas = _averaged(self._predicting(target, settings), in_time=False)
        return _by_area(area_tables.area_means(summaries, areas))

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
        self._check_has_years()
        with self._runner:
            return _joined(self._years(target, settings | {"changes": ()}).annual_maps())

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
        self._check_has_years()
        summaries, areas = _averaged(self._predicting(target, settings), in_time=True)
        return _by_area(annual.annual_area_means(summaries, areas))

    def change_maps(self, target: Target = None, **settings: Any) -> xr.Dataset:
        """Map trends, and differences between periods, under a learned covariance.

        Their uncertainty is that from gaps and errors. It is no test against natural variability.

        Parameters
        ----------
        target
            As for `predict`.
        **settings
            As for `predict`, and `changes`, as `["1979-2010", "2001-2010 minus 1851-1900"]`.
            Default: the fit's `changes`.

        Returns
        -------
        xarray.Dataset
            `estimate`, `sd`, `lower` and `upper` by change and place. Trends are per decade.

        Raises
        ------
        InputError
            If the covariance is stationary, or a change has years that the fit lacks.
        """
        self._changes(self._predicting(target, settings))
        with self._runner:
            years = self._years(target, settings | {"members": 0})
            return _decoded(by_labels(years.change_maps()))

    def area_changes(self, target: Target = None, **settings: Any) -> xr.Dataset:
        """Give trends, and differences between periods, of each area's mean.

        Parameters
        ----------
        target
            As for `area_means`.
        **settings
            As for `area_means`, and `changes` as for `change_maps`.

        Returns
        -------
        xarray.Dataset
            `estimate`, `sd`, `lower` and `upper` by change and area. Trends are per decade.

        Raises
        ------
        InputError
            As for `change_maps`.
        """
        job = self._predicting(target, settings)
        changes = self._changes(job)
        summaries, areas = _averaged(job, in_time=True)
        found = change_sums.area_changes(summaries, areas, changes)
        return _decoded(by_labels(found.squeeze("method", drop=True)))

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
        changes = {} if years is None else {"hindcast": years}
        settings = checked(Analysis, dict(self._settings) | changes)
        if not settings.hindcast:
            raise InputError("Give the years of the hindcast, as `1981-1990:1881-1890`.")
        job = self._pipeline.changed(settings, self._pipeline.given).job(HINDCAST)
        with self._runner:
            found = hindcast.run(job, in_full=False)
        return tables.hindcast_table(found, settings)

    def hindcast_regions(self) -> pd.DataFrame:
        """Remove some regions from the whole record and others from its first half, and score them.

        Unlike `hindcast`, this tests errors that last for decades. All is learned afresh without
        the removed values, whichever `years` were fitted.

        Returns
        -------
        pandas.DataFrame
            What the workflow writes as `hindcast_regions.csv`: `n`, `rmse`, `bias`, `coverage` and
            `rms_z` of the values, annual means and trends in each kind of region.

        Raises
        ------
        InputError
            If the covariance was not learned from the record itself, or the record is too small.
        """
        with self._runner:
            return regions_table(hindcast_regions(self._pipeline.job(HINDCAST)))

    @cached_property
    def _assessed(self) -> Summaries:
        with self._runner:
            predictions = Predictions(self._predicting(), skill=True)
            return [(predictions.setup, predictions.summary())]

    def _check_has_years(self) -> None:
        if not len(annual.calendar_years(setup_of(self._predicting()))):
            raise InputError(
                "Annual means need every month from a January to its December. Fit with "
                "`monthly=True` and `years` that are complete, and without `months`."
            )
        self._pipeline.run(PERSIST)  # Here its result is kept for later calls.

    def _changes(self, job: Job) -> list[ResolvedChange]:
        """The changes that are asked of a job from `_predicting`, of which there must be some."""
        annual_job = job.pipeline.job(ANNUAL, self._method)
        if not annual_job.settings.changes:
            raise InputError('Say which changes to give, as changes=["1979-2010"].')
        return changes_of(annual_job, setup_of(job))

    def _years(self, target: Target, settings: dict[str, Any]) -> YearResults:
        """The annual stage's work, on maps that are made as it asks for them."""
        job = self._predicting(target, settings)
        annual_job = job.pipeline.job(ANNUAL, self._method)
        return YearResults(annual_job, lambda: Predictions(job).maps())

    def _predicting(self, target: Target = None, changes: dict[str, Any] | None = None) -> Job:
        """The predict stage's job, with any other target or keys. It reads its targets afresh."""
        changes = dict(changes or {})
        given = self._pipeline.given
        if isinstance(target, xr.DataArray | xr.Dataset | pd.DataFrame):
            given = replace(given, target=target)
        elif target is not None:
            given = replace(given, target=None)
            changes["target"] = target
        settings = checked(Analysis, dict(self._settings) | changes)
        if fixed := changes.keys() - _PREDICT_KEYS:
            raise InputError(f"{min(fixed)} changes the fit. Pass it to crugp.fit.")
        return self._pipeline.changed(settings, given).job(PREDICT, self._method)


def _averaged(job: Job, *, in_time: bool) -> tuple[Summaries, dict[str, Area]]:
    """Each step's area means, and the areas that they are of."""
    areas = areas_for(job)
    if not areas:
        raise InputError("Area means need a grid. Give `target` as a spacing in degrees.")
    with job.runner:
        predictions = Predictions(job, areas=True, in_time=in_time)
        return [(predictions.setup, predictions.summary())], areas


def maps_in_memory(job: Job) -> xr.Dataset:
    """Run the predict stage's job for its maps alone, and return all their steps."""
    with job.runner:
        return _joined(Predictions(job).maps())


def _joined(blocks: Iterable[xr.Dataset]) -> xr.Dataset:
    """Join blocks of steps into one dataset, with the last block's attributes."""
    parts = list(blocks)
    whole = xr.concat(parts, "time", data_vars="minimal", coords="minimal", compat="override")
    return _decoded(whole.assign_attrs(parts[-1].attrs))


def _by_area(means: xr.Dataset) -> xr.Dataset:
    """One method's area means, indexed by the areas' names."""
    means = means.swap_dims(area="area_name").rename(area_name="area")
    return _decoded(means.squeeze("method", drop=True))


def _decoded(dataset: xr.Dataset) -> xr.Dataset:
    """Turn times into dates, and set an encoding that keeps the dataset CF when it is saved."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)
        decoded = xr.decode_cf(dataset, decode_timedelta=False)
    for name, variable in decoded.variables.items():
        if name in decoded.coords or str(name).endswith("_bnds"):
            variable.encoding["_FillValue"] = None
    decoded.encoding["unlimited_dims"] = {"time"} if "point" in decoded.dims else set()
    return decoded
