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
PARAMETERS = {"tau2": "Variance τ²", "beta": "Decay rate β", "nugget": "Nugget σ²ₓ"}
SCHEMES = {"leave-one-out": "Leave one out", "blocks": "Spatial blocks", "held-out": "Held out"}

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
    units = _CELSIUS.sub("°C", "" if units == "1" else units)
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
    return capitalised(str(variable.attrs.get("long_name", "")).strip()) or "Value"


def settings_of(dataset: xr.Dataset) -> dict[str, Any]:
    return json.loads(dataset.attrs.get("settings", "{}"))


def level_of(dataset: xr.Dataset) -> str:
    """The coverage of the intervals, as in "95%"."""
    return f"{100 * settings_of(dataset).get('level', 0.95):g}%"


def is_model_output(dataset: xr.Dataset) -> bool:
    return dataset.attrs.get("data_kind") == "model output"


def date_of(dataset: xr.Dataset, step: int) -> str:
    """The period of a lone step, or the date of one step in a series."""
    if dataset.sizes["time"] == 1:
        return str(dataset.attrs.get("period", ""))
    if "year" in dataset.variables:
        year, month = (int(dataset[name][step]) for name in ("year", "month"))
        return f"{calendar.month_name[month]} {year}".strip()
    time = dataset["time"]
    if np.issubdtype(time.dtype, np.number):
        return f"step {step + 1} of {time.size}"
    return str(time.dt.strftime("%Y-%m-%d").values[step])


def heading(dataset: xr.Dataset, quantity: str, date: str) -> str:
    """What a figure shows, and when."""
    kind = " (model output)" if is_model_output(dataset) else ""
    brief = quantity if len(quantity) <= 140 else quantity[:139] + "…"
    return literal(", ".join(filter(None, [brief, date])) + kind, width=84, lines=3)
