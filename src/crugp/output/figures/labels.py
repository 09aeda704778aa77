"""The words that the figures and the report share.

They speak of "data" and "values", never of observations: the source may be model output.
"""

import calendar
import json
import re
import textwrap
from typing import Any

import numpy as np
import xarray as xr

METHODS = {"kile": "KILE", "kale": "KALE", "hmc": "HMC", "hmc0": "HMC0"}
MEANINGS = {
    "kile": "kriging that ignores location error",
    "kale": "kriging that adjusts for location error",
    "hmc": "Hamiltonian Monte Carlo sampling of the parameters and the location errors",
    "hmc0": "Hamiltonian Monte Carlo sampling of the parameters, with no location error",
}
SCHEMES = {
    "leave-one-out": "Leave one out",
    "blocks": "Spatial blocks",
    "held-out": "Held out",
    "hindcast": "Hindcast",
}
ANGLE = "angle"

_PARAMETERS = {
    "tau2": "Variance τ²",
    "beta": "Decay rate β",
    "nugget": "Nugget σ²ₓ",
    ANGLE: "Longest range's angle, east to north",
    "ratio": "Ratio of ranges",
    "location_variance": "Location variance σ²ᵤ",
}
_TRANSFORMED = {"sqrt": " of the square root", "log": " of the logarithm"}

_CELSIUS = re.compile(r"\bdeg(?:rees?)?[_ ]?C(?:elsius)?(?![a-z])")
_POWER = re.compile(r"(?<![^ ])([A-Za-z]{1,3}|°C|\([^()]*\))(?:\^|\*\*)?(-?\d)(?![^ ])")
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def literal(text: str, width: int = 100, lines: int = 2) -> str:
    """Fit a user's text into a label, where Matplotlib would read `$...$` as mathematics."""
    wrapped = textwrap.wrap(text, width)
    if len(wrapped) > lines:
        wrapped[lines - 1 :] = [" ".join(wrapped[lines - 1 :])[: width - 1] + "…"]
    return "\n".join(wrapped).replace("$", r"\$")


def typeset(units: str) -> str:
    """CF units as a reader expects them.

    >>> typeset("degC2 km-1"), typeset("1")
    ('°C² km⁻¹', '')
    """
    units = _CELSIUS.sub("°C", {"1": "", "degree": "°"}.get(units, units))
    return _POWER.sub(lambda power: power[1] + superscript(power[2]), units)


def superscript(integer: str) -> str:
    return integer.translate(_SUPERSCRIPTS)


def units_of(variable: xr.DataArray) -> str:
    return typeset(str(variable.attrs.get("units", "")))


def with_units(name: str, units: str, width: int = 48) -> str:
    """An axis label in which a long name gives way to the units."""
    if not units:
        return literal(name, width)
    suffix = f" ({literal(units, 30, lines=1)})"
    return literal(name, max(width - len(suffix), 20)) + suffix


def capitalised(text: str) -> str:
    """Start with a capital, unless the first word has its own idea of case, as pH has."""
    return text[0].upper() + text[1:] if text.partition(" ")[0].islower() else text


def quantity_of(variable: xr.DataArray) -> str:
    return (
        capitalised(str(variable.attrs.get("long_name", "")).replace("_", " ").strip()) or "Value"
    )


def settings_of(dataset: xr.Dataset) -> dict[str, Any]:
    return json.loads(dataset.attrs.get("settings", "{}"))


def level_of(dataset: xr.Dataset) -> str:
    """The coverage of the intervals, as in "95%"."""
    return f"{100 * settings_of(dataset).get('level', 0.95):g}%"


def is_learned(dataset: xr.Dataset) -> bool:
    return settings_of(dataset).get("covariance") == "learned"


def of_transformed(dataset: xr.Dataset) -> str:
    """What the model's variances are of, as " of the logarithm", if not of the values."""
    return _TRANSFORMED.get(settings_of(dataset).get("transform", ""), "")


def parameter_names(fit: xr.Dataset) -> list[str]:
    return [str(name) for name in fit.data_vars if f"{name}_se" in fit]


def parameter_title(name: str, fit: xr.Dataset) -> str:
    """
    >>> parameter_title("tau2_2", xr.Dataset(attrs={"settings": '{"transform": "log"}'}))
    'Variance τ² of the logarithm, kernel 2'
    """
    stem, _, number = name.rpartition("_") if name[-1].isdigit() and "_" in name else (name, "", "")
    if stem not in _PARAMETERS:
        meaning = str(fit[name].attrs.get("long_name", name)) if name in fit else name
        return capitalised(re.sub(r"^(estimate|posterior mean) of the ", "", meaning))
    title = _PARAMETERS[stem] + of_transformed(fit) * (stem in ("tau2", "nugget"))
    is_one_of_several = stem in ("tau2", "beta") and (number or f"{stem}_2" in fit)
    return f"{title}, kernel {number or 1}" if is_one_of_several else title


def unwrapped(angles: np.ndarray, near: np.ndarray) -> np.ndarray:
    """The same axes, within 90° of the mean of those `near`: 179° lies beside 1°.

    >>> unwrapped(np.array([179.0, 3.0]), np.array([179.0, 3.0]))
    array([-1.,  3.])
    """
    start = np.angle(np.nansum(np.exp(2j * np.radians(near))), deg=True) / 2 % 180 - 90
    return angles - 180 * np.floor((angles - start) / 180)


def zone_name(zone: str) -> str:
    """
    >>> zone_name("north of 55N"), zone_name("all")
    ('North of 55°N', 'Everywhere')
    """
    return "Everywhere" if zone == "all" else capitalised(with_degrees(zone))


def with_degrees(text: str) -> str:
    return re.sub(r"(?<=\d)(?=[NS]\b)", "°", text)


def area_title(name: str, settings: dict[str, Any], *, is_globe: bool, mapped: float = 1) -> str:
    """An area in words, with what of it the mean covers.

    >>> area_title("region", {"domain": "land"}, is_globe=True)
    'Whole globe, land only'
    >>> area_title("northern_hemisphere", {}, is_globe=False, mapped=0.93)
    'Northern hemisphere (93% mapped)'
    """
    title = capitalised(name.replace("_", " "))
    if name == "region" and name not in (settings.get("boxes") or {}):
        title = "Whole globe" if is_globe else "Whole region"
    domain = settings.get("domain") or "all"
    title += {"all": "", "land": ", land only", "sea": ", sea only"}.get(domain, ", domain only")
    return title + f" ({mapped:.0%} mapped)" * bool(mapped < 0.99)


def is_anomaly(dataset: xr.Dataset) -> bool:
    return bool(int(dataset.attrs.get("is_anomaly", 0)))


def is_model_output(dataset: xr.Dataset) -> bool:
    return dataset.attrs.get("data_kind") == "model output"


def date_of(dataset: xr.Dataset, step: int) -> str:
    return dates_of(dataset)[step]


def dates_of(dataset: xr.Dataset) -> list[str]:
    """The period of a lone step, or the date of each step in a series."""
    if dataset.sizes["time"] == 1:
        return [str(dataset.attrs.get("period", ""))]
    if "year" in dataset.variables:
        dates = zip(*(dataset[name].values.astype(int) for name in ("year", "month")), strict=True)
        return [f"{calendar.month_name[month]} {year}".strip() for year, month in dates]
    time = dataset["time"]
    if np.issubdtype(time.dtype, np.number):
        return [f"step {step + 1} of {time.size}" for step in range(time.size)]
    return time.dt.strftime("%Y-%m-%d").values.tolist()


def heading(dataset: xr.Dataset, quantity: str, date: str) -> str:
    """What a figure shows, and when."""
    kind = " (model output)" if is_model_output(dataset) else ""
    brief = quantity if len(quantity) <= 140 else quantity[:139] + "…"
    return literal(", ".join(filter(None, [brief, date])) + kind, width=84, lines=3)
