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
ANGLE = "angle"  # the parameter that is a direction, and so repeats every 180°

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
# A unit with a power, such as "km-1", "K2" or "(m s-1)^2", as a word of its own.
_POWER = re.compile(r"(?<![^ ])([A-Za-z]{1,3}|°C|\([^()]*\))(?:\^|\*\*)?(-?\d)(?![^ ])")
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")

# In characters: what a line of a heading holds, and the most of it that a quantity's name may
# take while leaving room for the date in three lines.
_HEADING_WIDTH = 84
_LONGEST_QUANTITY = 140
# The share of an area that counts as all of it. Cells seldom follow its edges exactly.
_WHOLLY_MAPPED = 0.99


def literal(text: str, width: int = 100, lines: int = 2) -> str:
    """Wrap a user's text to at most `lines` lines of `width` characters, for a label.

    Dollar signs are escaped, since Matplotlib would read `$...$` as mathematics.
    """
    wrapped = textwrap.wrap(text, width)
    if len(wrapped) > lines:
        wrapped[lines - 1 :] = [" ".join(wrapped[lines - 1 :])[: width - 1] + "…"]
    return "\n".join(wrapped).replace("$", r"\$")


def typeset(units: str) -> str:
    """Write CF units as a reader expects them.

    >>> typeset("degC2 km-1"), typeset("1")
    ('°C² km⁻¹', '')
    """
    units = _CELSIUS.sub("°C", {"1": "", "degree": "°"}.get(units, units))
    return _POWER.sub(lambda power: power[1] + superscript(power[2]), units)


def superscript(integer: str) -> str:
    """Raise the digits and the sign of a whole number, as for a power."""
    return integer.translate(_SUPERSCRIPTS)


def units_of(variable: xr.DataArray) -> str:
    """Return a variable's units, typeset; empty if it has none."""
    return typeset(str(variable.attrs.get("units", "")))


def with_units(name: str, units: str, width: int = 48) -> str:
    """Return an axis label, as "Mean (K)", in which a long name gives way to the units."""
    if not units:
        return literal(name, width)
    suffix = f" ({literal(units, width=30, lines=1)})"
    return literal(name, max(width - len(suffix), 20)) + suffix


def capitalised(text: str) -> str:
    """Start with a capital, unless the first word has its own idea of case, as pH has."""
    return text[0].upper() + text[1:] if text.partition(" ")[0].islower() else text


def quantity_of(variable: xr.DataArray) -> str:
    """Return what a variable measures, as a title."""
    long_name = str(variable.attrs.get("long_name", ""))
    return capitalised(long_name.replace("_", " ").strip()) or "Value"


def settings_of(dataset: xr.Dataset) -> dict[str, Any]:
    """Return the settings that one of crugp's files records, by their keys."""
    return json.loads(dataset.attrs.get("settings", "{}"))


def nominal_coverage(dataset: xr.Dataset) -> float:
    """Return the share of true values that a file's intervals should hold."""
    return settings_of(dataset).get("level", 0.95)


def level_of(dataset: xr.Dataset) -> str:
    """Return the nominal coverage of a file's intervals as text, such as "95%"."""
    return f"{100 * nominal_coverage(dataset):g}%"


def is_learned(dataset: xr.Dataset) -> bool:
    """Tell whether a method's file was made with a learned covariance."""
    return settings_of(dataset).get("covariance") == "learned"


def of_transformed(dataset: xr.Dataset) -> str:
    """Return the words that name any transform of the values, such as " of the logarithm"."""
    return _TRANSFORMED.get(settings_of(dataset).get("transform", ""), "")


def parameter_names(fit: xr.Dataset) -> list[str]:
    """Return the parameters in a method's file, which are the variables with a standard error."""
    return [str(name) for name in fit.data_vars if f"{name}_se" in fit]


def parameter_title(name: str, fit: xr.Dataset) -> str:
    """Name in words a parameter of the method's file `fit`, with its symbol if it has one.

    >>> parameter_title("tau2_2", xr.Dataset(attrs={"settings": '{"transform": "log"}'}))
    'Variance τ² of the logarithm, kernel 2'
    """
    numbered = re.fullmatch(r"(.+)_(\d+)", name)  # as the parameters of a second kernel are
    stem, number = numbered.groups() if numbered else (name, "")
    if stem not in _PARAMETERS:
        meaning = str(fit[name].attrs.get("long_name", name)) if name in fit else name
        return capitalised(re.sub(r"^(estimate|posterior mean) of the ", "", meaning))
    title = _PARAMETERS[stem]
    if stem in ("tau2", "nugget"):
        title += of_transformed(fit)
    is_one_of_several = stem in ("tau2", "beta") and (number or f"{stem}_2" in fit)
    return f"{title}, kernel {number or 1}" if is_one_of_several else title


def unwrapped(angles: np.ndarray, near: np.ndarray) -> np.ndarray:
    """Shift directions by half turns, to within 90° of the mean of those `near`.

    The direction of an axis repeats every 180°, so 179° lies beside 1°. Their mean is therefore
    half the circular mean of the doubled angles.

    >>> unwrapped(np.array([179.0, 3.0]), np.array([179.0, 3.0]))
    array([-1.,  3.])
    """
    resultant = np.nansum(np.exp(2j * np.radians(near)))
    mean = np.angle(resultant, deg=True) / 2 % 180
    start = mean - 90
    return angles - 180 * np.floor((angles - start) / 180)


def zone_name(zone: str) -> str:
    """Return the title of a zone in the tables of skill.

    >>> zone_name("north of 55N"), zone_name("all")
    ('North of 55°N', 'Everywhere')
    """
    return "Everywhere" if zone == "all" else capitalised(with_degrees(zone))


def with_degrees(text: str) -> str:
    """Put a degree sign into each latitude in the text, so that 55N reads 55°N."""
    return re.sub(r"(?<=\d)(?=[NS]\b)", "°", text)


def area_title(name: str, settings: dict[str, Any], *, is_globe: bool, mapped: float = 1) -> str:
    """Name an area in words, with any `domain` and the share `mapped` that its mean covers.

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
    return f"{title} ({mapped:.0%} mapped)" if mapped < _WHOLLY_MAPPED else title


def is_anomaly(dataset: xr.Dataset) -> bool:
    """Tell whether a file's values are departures from a baseline."""
    return bool(int(dataset.attrs.get("is_anomaly", 0)))


def is_model_output(dataset: xr.Dataset) -> bool:
    """Tell whether a file's source is the output of a model, and not measurements."""
    return dataset.attrs.get("data_kind") == "model output"


def date_of(dataset: xr.Dataset, step: int) -> str:
    """Return the date of one step, in words."""
    return dates_of(dataset)[step]


def dates_of(dataset: xr.Dataset) -> list[str]:
    """Return the period of a lone step, or the date of each step in a series, in words."""
    if dataset.sizes["time"] == 1:
        return [str(dataset.attrs.get("period", ""))]
    if "year" in dataset.variables:
        years = dataset["year"].values.astype(int)
        months = dataset["month"].values.astype(int)  # Month 0, a whole year, has an empty name.
        dates = zip(years, months, strict=True)
        return [f"{calendar.month_name[month]} {year}".strip() for year, month in dates]
    time = dataset["time"]
    if np.issubdtype(time.dtype, np.number):
        return [f"step {step + 1} of {time.size}" for step in range(time.size)]
    return time.dt.strftime("%Y-%m-%d").values.tolist()


def heading(dataset: xr.Dataset, quantity: str, date: str) -> str:
    """Return a figure's heading: what it shows, when, and whether that is model output."""
    kind = " (model output)" if is_model_output(dataset) else ""
    if len(quantity) > _LONGEST_QUANTITY:
        quantity = quantity[: _LONGEST_QUANTITY - 1] + "…"
    subject = ", ".join(part for part in (quantity, date) if part)
    return literal(subject + kind, width=_HEADING_WIDTH, lines=3)
