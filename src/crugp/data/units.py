"""Units as people spell them, and the factors between them."""

import re
from functools import cache
from typing import Any

_SCALES = {"c": "degC", "celsius": "degC", "centigrade": "degC", "f": "degF", "fahrenheit": "degF"}
_SCALES |= {"k": "K", "kelvin": "K", "kelvins": "K"}
_TEMPERATURE = re.compile(
    rf"(?:(?:deg(?:ree)?s?\.?|[°º˚])[_ ]?)?({'|'.join(_SCALES)})", re.IGNORECASE
)
_IN_FORMULA = re.compile(rf"(?<![^\W\d]){_TEMPERATURE.pattern}(?![^\W\d])", re.IGNORECASE)
_SUPERSCRIPTS = str.maketrans("⁻¹²³", "-123")
_VALID = re.compile(r"(deg(rees?)?_?[CFK]|(degrees?_)?([Cc]elsius|[Ff]ahrenheit|[Kk]elvin))")
_WITH_TEMPERATURE = re.compile(r"(?<![A-Za-z_])(m?K|deg(ree)?s?_?[CFK]|°[CF])(?![A-Za-z_])")


def temperature_scale(units: str) -> str | None:
    """K, degC or degF, if the units are one of them in any spelling."""
    match = _TEMPERATURE.fullmatch(units.replace("℃", "°C").strip())
    return _SCALES[match[1].lower()] if match else None


def freezing_point(units: str) -> float:
    """0 °C on a scale of temperature, and 0 in any other units."""
    return {"K": 273.15, "degF": 32.0}.get(temperature_scale(units) or "", 0.0)


def tidy_units(units: str) -> str:
    """Mend the spellings that UDUNITS would take for something else: to it, C is a coulomb.

    >>> [tidy_units(units) for units in ("degree C", "C", "°F", "celsius", "mm", "")]
    ['degC', 'degC', 'degF', 'celsius', 'mm', '1']
    """
    return units if _VALID.fullmatch(units) else temperature_scale(units) or units or "1"


def involves_temperature(units: str) -> bool:
    return bool(temperature_scale(units) or _WITH_TEMPERATURE.search(units))


def conversion_factor(units: str, wanted: str) -> float | None:
    """What turns a difference in `units` into one in `wanted`, or None if nothing does.

    >>> conversion_factor("mK", "degC"), conversion_factor("m2", "km²"), conversion_factor("m", "K")
    (0.001, 1e-06, None)
    """
    if _as_formula(units) == _as_formula(wanted):
        return 1.0
    given, goal = _quantity(units), _quantity(wanted)
    if given is None or goal is None or given.units != goal.units:
        return None
    return float(f"{given.magnitude / goal.magnitude:.15g}")


def square_of(units: str) -> str:
    return f"({units})^2"


def is_plain_number(units: str) -> bool:
    """Whether the units could be those of a count: no dimension, or words that are no unit."""
    quantity = None if units == "1" else _quantity(units)
    return quantity is None or (quantity.dimensionless and quantity.magnitude == 1)


def _as_formula(units: str) -> str:
    """UDUNITS' spelling as Pint's, with each temperature as a difference.

    >>> _as_formula("kg m-2 s-1"), _as_formula("deg C²"), _as_formula("0.5 Meters")
    ('kg m**-2 s**-1', 'K**2', '0.5 meters')
    """
    text = units.replace("℃", "°C").translate(_SUPERSCRIPTS).strip()
    text = _IN_FORMULA.sub(lambda m: "degR" if _SCALES[m[1].lower()] == "degF" else "K", text)
    text = re.sub(r"(?i)(us[_ ]survey[_ ]f(oo|ee)t|foot_us|us[-_]ft|ftus)", "survey_foot", text)
    text = re.sub(r"[A-Za-z]{5,}|\bKM\b|\bKm\b|\bM\b|\bFeet\b", lambda m: m[0].lower(), text)
    text = re.sub(r"\b(?:sq\.?|square) (\w+)|(\w+) squared", lambda m: f"{m[1] or m[2]}2", text)
    text = re.sub(r"\bmb\b", "mbar", text)
    return re.sub(r"(?<=[A-Za-z)])(?<!\de)(?:\^|\*\*)?(-?\d+)", r"**\1", text)


def _quantity(units: str) -> Any:
    """One of the units, in base units; None if they are not units."""
    formula = _as_formula(units)
    # Pint evaluates arithmetic, and 9^9^9 would never end.
    if not formula or len(formula) > 80 or re.search(r"\d\s*(\*\*|\^)|\*\*-?\d\d", formula):
        return None
    try:
        return _registry().Quantity(1.0 * _registry()(formula)).to_base_units()
    except Exception:  # Pint's parser raises errors of every kind
        return None


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()
