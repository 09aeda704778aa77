"""xarray in, xarray out. Keyword arguments are the keys of an analysis."""

import logging
import os
from pathlib import Path
from typing import Any, Unpack

import pandas as pd
import xarray as xr

from crugp.analysis.learn_record import IN_MEMORY
from crugp.analysis.pipeline import Given, Pipeline
from crugp.analysis.preflight import preflight
from crugp.analysis.sequence import FIT, LEARN, PREDICT, SAMPLE
from crugp.config.analysis import Analysis
from crugp.config.checking import checked
from crugp.config.keywords import FitKeywords, InterpolateKeywords
from crugp.config.signatures import showing_keywords
from crugp.data.fetch.credentials import hide_credentials
from crugp.errors import InputError
from crugp.execution.runner import Runner
from crugp.fitted import Data, Fit, Target, maps_in_memory

log = logging.getLogger(__name__)

_IN_MEMORY_TYPES = (xr.DataArray, xr.Dataset, pd.DataFrame)
# The keys whose results `interpolate` does not return, and the method of `Fit` that gives each.
_GIVEN_ONLY_BY_A_FIT = {"boxes": "area_means", "hindcast": "hindcast", "changes": "area_changes"}


@showing_keywords(FitKeywords)
def fit(
    data: Data,
    method: str = "kale",
    *,
    cores: int = 1,
    scheduler: str | None = None,
    **settings: Unpack[FitKeywords],
) -> Fit:
    """Fit one method to a field or a series.

    Parameters
    ----------
    data
        A DataArray, Dataset or DataFrame, or anything that the `source` key takes.
    method
        `kile`, `kale`, `hmc` or `hmc0`.
    cores
        Worker processes for the steps of a series and for chains, or threads for one large field.
        A script that uses more than one needs the `if __name__ == "__main__"` guard.
    scheduler
        The address of a Dask scheduler to use instead.
    **settings
        Any key of an analysis, as `years=2011` or `kernel="matern32"`. `kernel` may also be
        a kernel, a term or a sum from `crugp.gp`; `learn_from` data or a `Fit.covariance`; and
        `pattern_from` data.

    Returns
    -------
    Fit
        Ready to predict, average and score.

    Examples
    --------
    >>> import crugp
    >>> fitted = crugp.fit("example", years=2020, baseline="1961-1990", thin=120, grid=5)
    >>> fitted.predict(2.5).estimate.dims
    ('time', 'lat', 'lon')
    """
    pipeline = _pipeline_for(data, method, dict(settings), Runner(cores, scheduler))
    _fit(pipeline, knows_targets=False)
    return Fit(pipeline)


@showing_keywords(InterpolateKeywords)
def interpolate(
    data: Data,
    method: str = "kale",
    *,
    target: Target = None,
    cores: int = 1,
    scheduler: str | None = None,
    **settings: Unpack[InterpolateKeywords],
) -> xr.Dataset:
    """Fit and predict in one call.

    Parameters
    ----------
    data
        A DataArray, Dataset or DataFrame, or anything that the `source` key takes.
    method
        `kile`, `kale`, `hmc` or `hmc0`.
    target
        A grid spacing in degrees, a table of points, or another dataset whose grid to use.
        Default: the observations' grid, or one over their extent.
    cores
        Worker processes or threads, as for `fit`.
    scheduler
        The address of a Dask scheduler to use instead.
    **settings
        Any key of an analysis, as for `fit`.

    Returns
    -------
    xarray.Dataset
        What `crugp interpolate` writes: `estimate`, `sd`, `lower`, `upper` and more.
    """
    keys = {**settings, "target": target}
    pipeline = _pipeline_for(data, method, keys, Runner(cores, scheduler))
    _fit(pipeline, knows_targets=True)
    for key, method_of_fit in _GIVEN_ONLY_BY_A_FIT.items():
        if getattr(pipeline.settings, key):
            log.warning(
                "`%s` gives a table, and `interpolate` returns only maps. Use "
                "crugp.fit(...).%s() for it.",
                key,
                method_of_fit,
            )
    return maps_in_memory(pipeline.job(PREDICT, pipeline.settings.chosen_methods[0]))


def _pipeline_for(data: Data, method: str, keys: dict[str, Any], runner: Runner) -> Pipeline:
    """Check the keywords, and set any data in memory apart from them."""
    if not isinstance(data, (*_IN_MEMORY_TYPES, str, os.PathLike)):
        raise InputError("Give the data as a DataArray, a Dataset, a DataFrame or a path.")
    keys = {"methods": method} | keys
    in_memory: dict[str, Any] = {}
    if isinstance(data, _IN_MEMORY_TYPES):
        in_memory["source"] = data
    else:
        keys["source"] = str(data)
    if isinstance(keys.get("target"), _IN_MEMORY_TYPES):
        in_memory["target"] = keys.pop("target")
    for key in ("learn_from", "pattern_from"):
        if isinstance(keys.get(key), _IN_MEMORY_TYPES):
            in_memory[key] = keys[key]
            keys[key] = IN_MEMORY
    keys = {key: str(value) if isinstance(value, Path) else value for key, value in keys.items()}
    settings = checked(Analysis, hide_credentials(keys))
    if len(settings.chosen_methods) > 1:
        raise InputError("Fit one method at a time: kile, kale, hmc or hmc0.")
    return Pipeline(settings, runner, given=Given(**in_memory))


def _fit(pipeline: Pipeline, *, knows_targets: bool) -> None:
    """Run the preflight, and every stage that comes before predicting."""
    with pipeline.runner:
        preflight(pipeline, knows_targets=knows_targets)
        pipeline.run(LEARN, FIT, SAMPLE)
