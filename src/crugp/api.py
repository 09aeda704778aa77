"""xarray in, xarray out. Keyword arguments are the keys of an analysis."""

import os
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from crugp.analysis import stages
from crugp.analysis.learn_record import IN_MEMORY
from crugp.analysis.learn_stage import learn_covariance
from crugp.config.analysis import Analysis
from crugp.config.checking import checked
from crugp.data.fetch.credentials import hide_credentials
from crugp.data.prepare import prepare
from crugp.data.targets import targets_of
from crugp.errors import InputError
from crugp.execution.runner import Runner
from crugp.fitted import Data, Fit, Target


def fit(
    data: Data,
    method: str = "kale",
    *,
    cores: int = 1,
    scheduler: str | None = None,
    **settings: Any,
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
        a kernel, a term or a sum from `crugp.gp`, and `learn_from` data or a `Fit.covariance`.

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
    return _fit(data, method, [], cores=cores, scheduler=scheduler, **settings)


def _fit(
    data: Data,
    method: str,
    targets: list[Target],
    /,
    *,
    cores: int = 1,
    scheduler: str | None = None,
    **settings: Any,
) -> Fit:
    """Any `targets` that lack a covariate or miss the domain are refused before the work."""
    in_memory = data if isinstance(data, xr.DataArray | xr.Dataset | pd.DataFrame) else None
    if in_memory is None and not isinstance(data, str | os.PathLike):
        raise InputError("Give the data as a DataArray, a Dataset, a DataFrame or a path.")
    given = {
        key: str(value) if isinstance(value, Path) else value for key, value in settings.items()
    }
    other = None
    if isinstance(given.get("learn_from"), xr.DataArray | xr.Dataset | pd.DataFrame):
        other, given["learn_from"] = settings["learn_from"], IN_MEMORY
    source = {"source": str(data)} if in_memory is None else {}
    analysis = checked(Analysis, hide_credentials({"methods": method} | given | source))
    if len(analysis.chosen_methods) > 1:
        raise InputError("Fit one method at a time: kile, kale, hmc or hmc0.")
    with Runner(cores, scheduler) as runner:
        observations = prepare(analysis, in_memory)
        for target in targets if analysis.covariates or analysis.domain else ():
            _check_target(target, analysis, observations)
        covariance = learn_covariance(analysis, runner, in_memory, other)
        setup = stages.set_up(observations, analysis, analysis.chosen_methods[0], covariance)
        return Fit(stages.reconstruct(setup, runner), runner, covariance, (in_memory, other))


def interpolate(
    data: Data, method: str = "kale", *, target: Target = None, **settings: Any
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
    **settings
        Any key of an analysis, `cores` or `scheduler`, as for `fit`.

    Returns
    -------
    xarray.Dataset
        What `crugp interpolate` writes: `estimate`, `sd`, `lower`, `upper` and more.
    """
    return _fit(data, method, [target], **settings).predict(target)


def _check_target(target: Target, settings: Analysis, observations: xr.Dataset) -> None:
    if isinstance(target, xr.DataArray | xr.Dataset | pd.DataFrame):
        targets_of(settings, observations, target, advise=False)
    else:
        changed = checked(Analysis, dict(settings) | {"target": target})
        targets_of(changed, observations, advise=False)
