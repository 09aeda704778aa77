"""The names, dimensions and CF attributes of what users get."""

import re
from collections.abc import Sequence

import numpy as np
import xarray as xr

from crugp.config.analysis import KRIGING_OF, Analysis
from crugp.covariance.parameters import Parameter
from crugp.data.units import involves_temperature
from crugp.output.slopes import CovariateSlope, slopes_of

_TIME = ("time", "time_bnds", "year", "month")
_PLACE = ("lon", "lat", "lon_bnds", "lat_bnds")
_DIAGNOSTICS = {
    "rhat_max": "largest rank-normalised R-hat of the parameters",
    "ess_min": "least bulk effective sample size of the parameters",
    "divergences": "number of divergent draws",
}
_STATUSES = "fine too_few_observations constant_field fit_failed not_converged"


def modelled_units(observations: xr.Dataset, settings: Analysis) -> tuple[str, str]:
    """Of the values after any transform, and of their square. No unit has a root to name."""
    units = observations["observed"].attrs["units"]
    squared = f"{units}2" if re.fullmatch(r"[A-Za-z_]+", units) else f"({units})^2"
    squared = {"none": squared if units != "1" else "1", "sqrt": units, "log": "1"}[
        settings.transform
    ]
    return units if settings.transform == "none" else "1", squared


def parameter_units(
    observations: xr.Dataset, settings: Analysis, parameters: Sequence[Parameter]
) -> dict[str, str]:
    squared = modelled_units(observations, settings)[1]
    return {p.name: p.units.replace("{squared}", squared) for p in parameters}


def method_dataset(
    block: dict[str, np.ndarray],
    observations: xr.Dataset,
    targets: xr.Dataset,
    settings: Analysis,
    method: str,
    parameters: Sequence[Parameter],
) -> xr.Dataset:
    """One method's results for the steps of `observations`."""
    observed, is_sampled = observations["observed"], method != KRIGING_OF[method]
    space = ("point",) if "point" in targets.dims else ("lat", "lon")
    shape = tuple(targets.sizes[dim] for dim in space)
    result = _only(observations, _TIME).merge(_only(targets, _PLACE))
    for name, attrs in _field_attributes(observed, settings).items():
        attrs = _over_area(attrs) if settings.support == "cell" else attrs
        result[name] = ("time", *space), block[name].reshape(-1, *shape), attrs
    result["constraint"] = (
        ("time", *space),
        block["constraint"].reshape(-1, *shape),
        {"long_name": "1 - posterior variance / prior variance", "units": "1"},
    )
    if "members" in block:
        numbers = np.arange(settings.members, dtype=np.int32)
        result["member"] = (
            "member",
            numbers,
            {"standard_name": "realization", "long_name": "member", "units": "1"},
        )
        result["members"] = (
            ("time", "member", *space),
            block["members"].reshape(-1, settings.members, *shape),
            _like(observed, "conditional simulation"),
        )
    if space == observed.dims[1:] != ("point",) and all(
        np.array_equal(targets[k], observed[k]) for k in space
    ):
        result["observed"] = observed.dims, observed.values, observed.attrs
    if "domain_fraction" in targets:
        result["domain_fraction"] = targets["domain_fraction"].variable

    units = parameter_units(observations, settings, parameters)
    kinds = ("posterior mean", "posterior sd") if is_sampled else ("estimate", "standard error")
    for column, parameter in enumerate(parameters):
        name, values = (
            parameter.name,
            (block[k][:, column] for k in ("parameters", "standard_errors")),
        )
        for key, kind, value in zip((name, f"{name}_se"), kinds, values, strict=True):
            attrs = {
                "long_name": f"{kind} of the {parameter.meaning or name}",
                "units": units[name],
            }
            if "{squared}" in parameter.units and settings.transform != "log":
                attrs |= _as_difference(observed)
            result[key] = "time", value, attrs
    for column, slope in enumerate(slopes_of(observations, settings)):
        keys = slope.name, f"{slope.name}_se"
        for key, kind, value in zip(keys, kinds, block["slopes"][..., column].T, strict=True):
            result[key] = "time", value, _slope_attributes(slope, kind)
    result["n_observations"] = (
        "time",
        block["size"].astype(np.int32),
        {"long_name": "number of values fitted", "units": "1"},
    )
    result["status"] = (
        "time",
        block["status"].astype(np.int8),
        {
            "long_name": "outcome of the step",
            "flag_values": np.arange(5, dtype=np.int8),
            "flag_meanings": _STATUSES,
        },
    )
    if is_sampled:
        for (name, meaning), values in zip(
            _DIAGNOSTICS.items(), block["diagnostics"].T, strict=True
        ):
            kind = "int32" if name == "divergences" else "float64"
            result[name] = "time", values.astype(kind), {"long_name": meaning, "units": "1"}
    return result


def differences(results: dict[str, xr.Dataset]) -> xr.Dataset:
    """What modelling location error changes, for each pair of methods that was run."""
    first = next(iter(results.values()))
    result = _only(first, _TIME + _PLACE)
    for adjusted, plain in (("kale", "kile"), ("hmc", "hmc0")):
        if adjusted in results and plain in results:
            a, b, label = results[adjusted], results[plain], f"{adjusted.upper()} - {plain.upper()}"
            widths = [(each["upper"] - each["lower"]).values for each in (a, b)]
            for kind, change in (
                ("estimate", a["estimate"].values - b["estimate"].values),
                ("width", widths[0] - widths[1]),
            ):
                meaning = "estimate" if kind == "estimate" else "interval width"
                attrs = _like(a["estimate"], f"{meaning}, {label}") | _as_difference(a["estimate"])
                result[f"{adjusted}_minus_{plain}_{kind}"] = a["estimate"].dims, change, attrs
    shared = {key: value for key, value in first.attrs.items() if key not in ("method", "warning")}
    return result.assign_attrs(shared, title="Differences between methods")


def area_dataset(
    means: dict[str, np.ndarray],
    share_mapped: dict[str, float],
    plain: np.ndarray,
    coverage: np.ndarray,
    observations: xr.Dataset,
    settings: Analysis,
) -> xr.Dataset:
    """Area means. Each method's are shaped (time, statistic, area)."""
    observed = observations["observed"]
    result = _only(observations, _TIME).assign_coords(
        method_name=("method", list(means), {"long_name": "method"}),
        area_name=("area", list(share_mapped), {"long_name": "area"}),
    )
    statistics = np.array(list(means.values())).transpose(2, 0, 3, 1)
    for (name, attrs), values in zip(
        _field_attributes(observed, settings).items(), statistics, strict=True
    ):
        result[name] = ("method", "area", "time"), values, _over_area(attrs)
    return result.assign(
        observed_mean=(
            ("area", "time"),
            plain,
            _over_area(_like(observed, "plain mean of the data")),
        ),
        coverage=(
            ("area", "time"),
            coverage,
            {"long_name": "share of the area with data", "units": "1"},
        ),
        share_mapped=(
            "area",
            list(share_mapped.values()),
            {"long_name": "share of the area on the map", "units": "1"},
        ),
    )


def _field_attributes(observed: xr.DataArray, settings: Analysis) -> dict[str, dict[str, str]]:
    quantity, interval = observed.attrs["long_name"], f"{100 * settings.level:g}% interval"
    meanings = {
        "estimate": quantity,
        "sd": f"standard deviation of {quantity}",
        "lower": f"lower end of the {interval}",
        "upper": f"upper end of the {interval}",
    }
    attrs = {name: _like(observed, text) for name, text in meanings.items()}
    attrs["sd"] |= _as_difference(observed)
    return attrs


def _slope_attributes(slope: CovariateSlope, kind: str) -> dict[str, str]:
    attrs = {"long_name": f"{kind} of the slope in {slope.covariate}"}
    if "sqrt(" in slope.units:  # UDUNITS has no roots.
        return attrs | {"comment": f"in {slope.units}"}
    if involves_temperature(slope.units):
        attrs["units_metadata"] = "temperature: difference"
    return attrs | {"units": slope.units}


def _like(values: xr.DataArray, long_name: str) -> dict[str, str]:
    """The attributes of something in the same units as `values`, and for the same periods."""
    keys = ("units", "units_metadata", "cell_methods")
    return {"long_name": long_name} | {k: values.attrs[k] for k in keys if k in values.attrs}


def _as_difference(values: xr.DataArray) -> dict[str, str]:
    """Keeps an sd of 0.3 °C from being converted to 273.45 K."""
    return {"units_metadata": "temperature: difference"} if "units_metadata" in values.attrs else {}


def _over_area(attrs: dict[str, str]) -> dict[str, str]:
    return attrs | {"cell_methods": f"{attrs.get('cell_methods', '')} area: mean".strip()}


def _only(dataset: xr.Dataset, names: tuple[str, ...]) -> xr.Dataset:
    return dataset.drop_vars(set(dataset.variables) - set(names)).drop_attrs(deep=False).compute()
