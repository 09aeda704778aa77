"""The names, dimensions and CF attributes of the datasets that users get."""

import re
from collections.abc import Sequence

import numpy as np
import xarray as xr

from crugp.config.analysis import KRIGING_OF, Analysis
from crugp.covariance.parameters import Parameter
from crugp.data.units import involves_temperature
from crugp.output import precision
from crugp.output.slopes import CovariateSlope, slopes_of

_TIME = ("time", "time_bnds", "year", "month")
_PLACE = ("lon", "lat", "lon_bnds", "lat_bnds")
# In the order of the columns of a block's "diagnostics".
_DIAGNOSTICS = {
    "rhat_max": "largest rank-normalised R-hat of the parameters",
    "ess_min": "least bulk effective sample size of the parameters",
    "divergences": "number of divergent draws",
}
# In the order of their codes.
_STATUSES = ("fine", "too_few_observations", "constant_field", "fit_failed", "not_converged")


def modelled_units(observations: xr.Dataset, settings: Analysis) -> tuple[str, str]:
    """Return the units of the values after any transform, and the units of their square.

    UDUNITS has no roots, so a square root is given the units "1", and its square the data's own.
    """
    units = observations["observed"].attrs["units"]
    if settings.transform == "sqrt":
        return "1", units
    if settings.transform == "log" or units == "1":
        return "1", "1"
    is_one_word = re.fullmatch(r"[A-Za-z_]+", units)
    return units, f"{units}2" if is_one_word else f"({units})^2"


def parameter_units(
    observations: xr.Dataset, settings: Analysis, parameters: Sequence[Parameter]
) -> dict[str, str]:
    """Return the units of each covariance parameter, by its name."""
    _, squared = modelled_units(observations, settings)
    return {each.name: each.units.replace("{squared}", squared) for each in parameters}


def method_dataset(
    block: dict[str, np.ndarray],
    observations: xr.Dataset,
    targets: xr.Dataset,
    settings: Analysis,
    method: str,
    parameters: Sequence[Parameter],
) -> xr.Dataset:
    """Lay out one method's results for the steps of `observations`, as docs/results.md describes.

    Each array of `block` has a row a step. Those of the maps have a column a target.
    """
    is_sampled = method != KRIGING_OF[method]
    kinds = ("posterior mean", "posterior sd") if is_sampled else ("estimate", "standard error")
    result = _only(observations, _TIME).merge(place_layout(targets))
    result.update(_maps(block, observations["observed"], targets, settings))
    result.update(_parameters(block, observations, settings, parameters, kinds))
    result.update(_slopes(block, slopes_of(observations, settings), kinds))
    result.update(_outcomes(block, is_sampled=is_sampled))
    return result


def place_layout(targets: xr.Dataset) -> xr.Dataset:
    """Return the coordinates of some targets, with their bounds, and nothing else."""
    return _only(targets, _PLACE)


def _maps(
    block: dict[str, np.ndarray], observed: xr.DataArray, targets: xr.Dataset, settings: Analysis
) -> dict[str, xr.Variable]:
    """Return the variables that have a value at each target."""
    space = ("point",) if "point" in targets.dims else ("lat", "lon")
    shape = tuple(targets.sizes[dim] for dim in space)
    described = _field_attributes(observed, settings)
    if settings.support == "cell":
        described = {name: _over_area(attrs) for name, attrs in described.items()}
    described["constraint"] = _pure_number("1 - posterior variance / prior variance")
    maps = {
        name: xr.Variable(("time", *space), block[name].reshape(-1, *shape), attrs)
        for name, attrs in described.items()
    }
    if "members" in block:
        numbers = np.arange(settings.members, dtype=np.int32)
        attrs = {"standard_name": "realization"} | _pure_number("member")
        maps["member"] = xr.Variable("member", numbers, attrs)
        maps["members"] = xr.Variable(
            ("time", "member", *space),
            block["members"].reshape(-1, settings.members, *shape),
            _like(observed, "conditional simulation"),
        )
    are_grids = space == observed.dims[1:] == ("lat", "lon")
    if are_grids and all(np.array_equal(targets[axis], observed[axis]) for axis in space):
        maps["observed"] = xr.Variable(observed.dims, observed.values, observed.attrs)
    if "domain_fraction" in targets:
        maps["domain_fraction"] = targets["domain_fraction"].variable
    return maps


def _parameters(
    block: dict[str, np.ndarray],
    observations: xr.Dataset,
    settings: Analysis,
    parameters: Sequence[Parameter],
    kinds: tuple[str, str],
) -> dict[str, xr.Variable]:
    """Return each covariance parameter and its error at each step. `kinds` names those two."""
    value_kind, error_kind = kinds
    units = parameter_units(observations, settings, parameters)
    variables = {}
    for column, parameter in enumerate(parameters):
        name = parameter.name
        attrs = {"units": units[name]}
        if "{squared}" in parameter.units and settings.transform != "log":
            attrs |= _as_difference(observations["observed"])
        for key, kind, values in (
            (name, value_kind, block["parameters"]),
            (f"{name}_se", error_kind, block["standard_errors"]),
        ):
            named = {"long_name": f"{kind} of the {parameter.meaning or name}"}
            variables[key] = xr.Variable("time", values[:, column], named | attrs)
    return variables


def _slopes(
    block: dict[str, np.ndarray], slopes: Sequence[CovariateSlope], kinds: tuple[str, str]
) -> dict[str, xr.Variable]:
    """Return each covariate's slope and its error at each step. `kinds` names those two."""
    value_kind, error_kind = kinds
    variables = {}
    for column, slope in enumerate(slopes):
        values, errors = block["slopes"][..., column].T
        variables[slope.name] = xr.Variable("time", values, _slope_attributes(slope, value_kind))
        variables[f"{slope.name}_se"] = xr.Variable(
            "time", errors, _slope_attributes(slope, error_kind)
        )
    return variables


def _outcomes(block: dict[str, np.ndarray], *, is_sampled: bool) -> dict[str, xr.Variable]:
    """Return how each step went: its number of values, its status, and a sampler's diagnostics."""
    flags = {
        "long_name": "outcome of the step",
        "flag_values": np.arange(len(_STATUSES), dtype=np.int8),
        "flag_meanings": " ".join(_STATUSES),
    }
    counts = block["size"].astype(np.int32)
    variables = {
        "n_observations": xr.Variable("time", counts, _pure_number("number of values fitted")),
        "status": xr.Variable("time", block["status"].astype(np.int8), flags),
    }
    if is_sampled:
        for column, (name, meaning) in enumerate(_DIAGNOSTICS.items()):
            dtype = "int32" if name == "divergences" else "float64"
            values = block["diagnostics"][:, column].astype(dtype)
            variables[name] = xr.Variable("time", values, _pure_number(meaning))
    return variables


def differences(results: dict[str, xr.Dataset]) -> xr.Dataset:
    """Return what modelling location error changes, for each pair of methods in `results`.

    That is KALE − KILE and HMC − HMC0, each in the estimate and in the width of its interval.
    """
    first = next(iter(results.values()))
    result = _only(first, _TIME + _PLACE)
    for adjusted, plain in (("kale", "kile"), ("hmc", "hmc0")):
        if adjusted not in results or plain not in results:
            continue
        estimate = results[adjusted]["estimate"]
        in_estimate = estimate.values - results[plain]["estimate"].values
        in_width = _interval_widths(results[adjusted]) - _interval_widths(results[plain])
        for kind, meaning, change in (
            ("estimate", "estimate", in_estimate),
            ("width", "interval width", in_width),
        ):
            long_name = f"{meaning}, {adjusted.upper()} - {plain.upper()}"
            attrs = _like(estimate, long_name) | _as_difference(estimate)
            result[f"{adjusted}_minus_{plain}_{kind}"] = estimate.dims, change, attrs
    shared = {key: value for key, value in first.attrs.items() if key not in ("method", "warning")}
    if any(precision.ATTRIBUTE in each.attrs for each in results.values()):
        shared[precision.ATTRIBUTE] = precision.OF_DIFFERENCES
    return result.assign_attrs(shared, title="Differences between methods")


def _interval_widths(result: xr.Dataset) -> np.ndarray:
    return (result["upper"] - result["lower"]).values


def area_dataset(
    means: dict[str, np.ndarray],
    share_mapped: dict[str, float],
    plain: np.ndarray,
    coverage: np.ndarray,
    observations: xr.Dataset,
    settings: Analysis,
) -> xr.Dataset:
    """Lay out the area means of every method.

    `means` has an array a method, shaped (time, statistic, area), whose statistics are the
    estimate, its sd and the two ends of its interval. `share_mapped` names the areas. The `plain`
    mean of the data and their `coverage` are shaped (area, time).
    """
    observed = observations["observed"]
    result = _only(observations, _TIME).assign_coords(
        method_name=("method", list(means), {"long_name": "method"}),
        area_name=("area", list(share_mapped), {"long_name": "area"}),
    )
    by_statistic = np.array(list(means.values())).transpose(2, 0, 3, 1)
    described = _field_attributes(observed, settings)
    for (name, attrs), values in zip(described.items(), by_statistic, strict=True):
        result[name] = ("method", "area", "time"), values, _over_area(attrs)
    shares = list(share_mapped.values())
    plain_attrs = _over_area(_like(observed, "plain mean of the data"))
    return result.assign(
        observed_mean=(("area", "time"), plain, plain_attrs),
        coverage=(("area", "time"), coverage, _pure_number("share of the area with data")),
        share_mapped=("area", shares, _pure_number("share of the area on the map")),
    )


def _field_attributes(observed: xr.DataArray, settings: Analysis) -> dict[str, dict[str, str]]:
    """Return the attributes of `estimate`, `sd`, `lower` and `upper`, in that order."""
    quantity = observed.attrs["long_name"]
    interval = f"{100 * settings.level:g}% interval"
    return {
        "estimate": _like(observed, quantity),
        "sd": _like(observed, f"standard deviation of {quantity}") | _as_difference(observed),
        "lower": _like(observed, f"lower end of the {interval}"),
        "upper": _like(observed, f"upper end of the {interval}"),
    }


def _slope_attributes(slope: CovariateSlope, kind: str) -> dict[str, str]:
    """Return the attributes of a slope's estimate or error, whichever `kind` names."""
    attrs = {"long_name": f"{kind} of the slope in {slope.covariate}"}
    if "sqrt(" in slope.units:  # UDUNITS has no roots.
        return attrs | {"comment": f"in {slope.units}"}
    if involves_temperature(slope.units):
        attrs["units_metadata"] = "temperature: difference"
    return attrs | {"units": slope.units}


def _pure_number(long_name: str) -> dict[str, str]:
    """Return the attributes of something that has no units."""
    return {"long_name": long_name, "units": "1"}


def _like(values: xr.DataArray, long_name: str) -> dict[str, str]:
    """Return the attributes of something with the same units and periods as `values`."""
    keys = ("units", "units_metadata", "cell_methods")
    inherited = {key: values.attrs[key] for key in keys if key in values.attrs}
    return {"long_name": long_name} | inherited


def _as_difference(values: xr.DataArray) -> dict[str, str]:
    """Return the attribute that marks a difference of `values`, if they are temperatures.

    It keeps an sd of 0.3 °C from being converted to 273.45 K.
    """
    return {"units_metadata": "temperature: difference"} if "units_metadata" in values.attrs else {}


def _over_area(attrs: dict[str, str]) -> dict[str, str]:
    """Return `attrs` with `cell_methods` extended to say that the values are means over areas."""
    return attrs | {"cell_methods": f"{attrs.get('cell_methods', '')} area: mean".strip()}


def _only(dataset: xr.Dataset, names: tuple[str, ...]) -> xr.Dataset:
    """Return whichever of the named variables there are, in memory, with no global attributes."""
    others = set(dataset.variables) - set(names)
    return dataset.drop_vars(others).drop_attrs(deep=False).compute()
