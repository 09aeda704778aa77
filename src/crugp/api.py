"""xarray in, xarray out. Keyword arguments are the keys of an analysis."""

import os
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd
import xarray as xr

from crugp.analysis import tables
from crugp.analysis.predictions import MethodRun, run_method
from crugp.analysis.provenance import provenance
from crugp.analysis.runner import Runner
from crugp.analysis.skill import skill_tables
from crugp.config.analysis import Analysis
from crugp.config.checking import checked
from crugp.data.prepare import prepare
from crugp.data.targets import build_targets, targets_from
from crugp.errors import InputError

Data: TypeAlias = xr.DataArray | xr.Dataset | pd.DataFrame | str | os.PathLike[str]
Target: TypeAlias = Data | float | None

# These change how a fit is used, not the fit.
_PREDICT_KEYS = {"predict", "level", "intervals", "members", "mask_below", "boxes"}


class Fit:
    """One method fitted to one field or a series. Make it with `crugp.fit`."""

    def __init__(self, run: MethodRun, runner: Runner) -> None:
        self._run, self._runner = run, runner

    def __repr__(self) -> str:
        return f"<crugp.Fit: {self._run.method} on {self._run.observations.sizes['time']} field(s)>"

    @property
    def observations(self) -> xr.Dataset:
        """The data as fitted: cut, averaged and with any baseline removed."""
        data = self._run.observations
        return _decoded(data.assign_attrs(provenance(data, self._run.settings)))

    @property
    def parameters(self) -> pd.DataFrame:
        """The table that the workflow writes as `parameters.csv`."""
        run = self._run
        return tables.parameter_table(run.observations, run.settings, {run.method: run.describe()})

    @property
    def posterior(self) -> xr.DataTree:
        """HMC's draws, for ArviZ."""
        if not self._run.is_sampled:
            raise InputError(f"{self._run.method} has no posterior. Fit with hmc or hmc0.")
        return self._run.posterior()

    def predict(self, target: Target = None, **settings: Any) -> xr.Dataset:
        """Predict at a grid spacing in degrees, a table of points or another dataset's grid.

        `predict`, `level`, `intervals`, `members` and `mask_below` may differ from the fit's.
        """
        run, targets = self._request(target, settings)
        with self._runner:
            blocks = list(run.predict(targets, self._runner))
        whole = xr.concat(blocks, "time", data_vars="minimal", coords="minimal", compat="override")
        return _decoded(whole.assign_attrs(blocks[-1].attrs))

    def area_means(self, target: Target = None, **settings: Any) -> xr.Dataset:
        """Means over the map, the hemispheres and Arctic that it covers, and any `boxes`."""
        run, targets = self._request(target, settings | {"members": 0})
        if (areas := tables.areas_of(targets, run.settings)) is None:
            raise InputError("Area means need a grid. Give `target` as a spacing in degrees.")
        with self._runner:
            for _ in run.predict(targets, self._runner, areas=areas):
                pass
        means = tables.area_means(run.observations, run.settings, areas, {run.method: run.summary})
        means = (
            means.swap_dims(area="area_name").rename(area_name="area").squeeze("method", drop=True)
        )
        return _decoded(means)

    def scores(self) -> pd.DataFrame:
        """Cross-validation, and the skill on `holdout` or on what `thin` left out."""
        run, nowhere = self._request(pd.DataFrame({"lon": [0.0], "lat": [0.0]}), {"members": 0})
        with self._runner:
            for _ in run.predict(nowhere, self._runner, assess=True):
                pass
        return skill_tables({run.method: run.summary})["scores"]

    def _request(self, target: Target, changes: dict[str, Any]) -> tuple[MethodRun, xr.Dataset]:
        is_object = isinstance(target, xr.DataArray | xr.Dataset | pd.DataFrame)
        given = changes | ({} if is_object or target is None else {"target": target})
        settings = checked(Analysis, self._run.settings.model_dump() | given)
        if fixed := set(changes) - _PREDICT_KEYS:
            raise InputError(f"{min(fixed)} changes the fit. Pass it to crugp.fit.")
        run = replace(self._run, settings=settings)
        if isinstance(target, xr.DataArray | xr.Dataset | pd.DataFrame):
            return run, targets_from(target)
        return run, build_targets(settings, run.observations)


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
    cores, scheduler
        Worker processes for the steps of a series and for chains, or a Dask scheduler's address.
        A script that uses more than one core needs the `if __name__ == "__main__"` guard.
    **settings
        Any key of an analysis, as `years=2011` or `kernel="matern32"`.

    Examples
    --------
    >>> import crugp
    >>> fitted = crugp.fit("example", years=2020, baseline="1961-1990", thin=120, grid=5)
    >>> fitted.predict(2.5).estimate.dims
    ('time', 'lat', 'lon')
    """
    in_memory = data if isinstance(data, xr.DataArray | xr.Dataset | pd.DataFrame) else None
    if in_memory is None and not isinstance(data, str | os.PathLike):
        raise InputError("Give the data as a DataArray, a Dataset, a DataFrame or a path.")
    given = {
        key: str(value) if isinstance(value, Path) else value for key, value in settings.items()
    }
    source = {"source": str(data)} if in_memory is None else {}
    analysis = checked(Analysis, {"methods": method} | given | source)
    if len(analysis.chosen_methods) > 1:
        raise InputError("Fit one method at a time: kile, kale, hmc or hmc0.")
    with Runner(cores, scheduler) as runner:
        return Fit(run_method(prepare(analysis, in_memory), analysis, runner), runner)


def interpolate(
    data: Data, method: str = "kale", *, target: Target = None, **settings: Any
) -> xr.Dataset:
    """`fit` and then `Fit.predict`: the dataset that `crugp interpolate` writes."""
    return fit(data, method, **settings).predict(target)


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
