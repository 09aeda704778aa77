"""Units as people spell them, and the conversions between them.

CF's units are those of UDUNITS. That is a C library, so Pint does the arithmetic here, on a
formula that is first translated from UDUNITS' spelling. Where people plainly mean something that
UDUNITS would misread or does not know, as with `C`, `mb`, `mm/24h` and `K/decade`, they win.
"""

import math
import re
from functools import cache
from typing import Any

# The values of CF's `units_metadata`, which says how a temperature is to be converted.
DIFFERENCE = "temperature: difference"
ON_SCALE = "temperature: on_scale"
UNKNOWN_KIND = "temperature: unknown"

# No climate is colder than this many kelvins, so smaller values in kelvins are differences.
COLDEST_KELVINS = 50

_SCALES = {
    "c": "degC",
    "celsius": "degC",
    "centigrade": "degC",
    "f": "degF",
    "fahrenheit": "degF",
    "k": "K",
    "kelvin": "K",
    "kelvins": "K",
}
_FREEZING_POINTS = {"K": 273.15, "degC": 0.0, "degF": 32.0}
_TEMPERATURE = re.compile(
    rf"(?:(?:deg(?:ree)?s?\.?|[°º˚])[_ ]?)?({'|'.join(_SCALES)})", re.IGNORECASE
)
# The same with no letter on either side, so that it finds the K of "K/s" but not that of "km".
_TEMPERATURE_IN_FORMULA = re.compile(
    rf"(?<![^\W\d]){_TEMPERATURE.pattern}(?![^\W\d])", re.IGNORECASE
)
_VALID_TEMPERATURE = re.compile(
    r"(deg(rees?)?_?[CFK]|(degrees?_)?([Cc]elsius|[Ff]ahrenheit|[Kk]elvin))"
)
_WITH_TEMPERATURE = re.compile(r"(?<![A-Za-z_])(m?K|deg(ree)?s?_?[CFK]|°[CF])(?![A-Za-z_])")

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
# UDUNITS' five ways to move a zero: `K @ 273.15` is a kelvin that counts from 273.15 K.
_ORIGIN = re.compile(rf"\s*(?:@|\b(?i:after|from|ref|since)\b)\s*([-+]?{_NUMBER})\s*(?=\)|$)")
# A number and a unit after a slash, as in `mm/24h` and `K/100 m`.
_PER_SEVERAL = re.compile(r"(?:/|\bper\b)\s*(\d+(?:\.\d+)?)[ -]?([A-Za-z]+)\b(?!\^?-|\*\*|\^)")
_SUPERSCRIPTS = str.maketrans("⁻¹²³", "-123")

# UDUNITS' year is the tropical one, and Pint's the Julian. A month is a twelfth of it in both.
_YEAR = "year = 3.15569259747e7 * second"
# Words that Pint lacks or reads otherwise, and what each means in a climate file.
_MEANINGS = {
    r"mon": "month",
    r"decades?": "10 year",
    r"ppmv": "1e-6",
    r"ppbv?": "1e-9",
    r"nmile": "nautical_mile",
    r"mb": "mbar",
}
# No real units are longer, so longer text is not worth handing to Pint's parser.
_LONGEST_FORMULA = 80


def temperature_scale(units: str) -> str | None:
    """Return K, degC or degF if the units are one of them in any spelling, or else None.

    >>> temperature_scale("degrees Celsius"), temperature_scale("K @ 273.15")
    ('degC', 'degC')
    """
    base, origin = _split_origin(units)
    match = _TEMPERATURE.fullmatch(base.replace("℃", "°C").strip())
    if not match:
        return None
    scale = _SCALES[match[1].lower()]
    freezes_at = _FREEZING_POINTS[scale] - origin
    with_same_degree = ["degF"] if scale == "degF" else ["K", "degC"]
    return next((name for name in with_same_degree if _FREEZING_POINTS[name] == freezes_at), None)


def freezing_point(units: str) -> float:
    """Return what 0 °C reads in units of temperature, or what zero reads in any others.

    It is the fixed point of a conversion: a value `v` in `units` is
    `(v - freezing_point(units)) * factor + freezing_point(wanted)` in `wanted`.

    >>> [freezing_point(units) for units in ("degF", "mK", "0.1 degC", "m", "m @ 10")]
    [32.0, 273150.0, 0.0, 0.0, -10.0]
    """
    base, origin = _split_origin(units)
    if scale := temperature_scale(base):
        return _FREEZING_POINTS[scale] - origin
    reading = 0.0
    if involves_temperature(base):
        # A multiple of a scale keeps that scale's zero, as people mean by 0.1 degC. A rate, as K/s,
        # has no factor and so no zero.
        named = _TEMPERATURE_IN_FORMULA.search(base)
        scale = _SCALES[named[1].lower()] if named else "K"
        reading = _FREEZING_POINTS[scale] * (conversion_factor(scale, base) or 0.0)
    return reading - origin


def counts_from_absolute_zero(units: str) -> bool:
    """Return whether the units are a temperature whose zero is the kelvin's, as mK's is."""
    if scale := temperature_scale(units):
        return scale == "K"
    if not involves_temperature(units):
        return False
    kelvins = freezing_point(units) * (conversion_factor(units, "K") or 0.0)
    return math.isclose(kelvins, _FREEZING_POINTS["K"])


def tidy_units(units: str) -> str:
    """Mend the temperatures that UDUNITS would take for something else: to it, C is a coulomb.

    >>> [tidy_units(units) for units in ("degree C", "C", "°F", "celsius", "mm", "")]
    ['degC', 'degC', 'degF', 'celsius', 'mm', '1']
    """
    if _VALID_TEMPERATURE.fullmatch(units):
        return units
    return temperature_scale(units) or units or "1"


def involves_temperature(units: str) -> bool:
    """Return whether the units hold a temperature anywhere, as K and K/year both do."""
    return bool(temperature_scale(units) or _WITH_TEMPERATURE.search(units))


def conversion_factor(units: str, wanted: str) -> float | None:
    """Return what turns a difference in `units` into one in `wanted`, or None if nothing does.

    >>> conversion_factor("mK", "degC"), conversion_factor("m2", "km²"), conversion_factor("m", "K")
    (0.001, 1e-06, None)
    """
    # Words that are no units at all, as psu, still convert to themselves.
    if _as_formula(units) == _as_formula(wanted):
        return 1.0
    given = _quantity(units)
    goal = _quantity(wanted)
    if given is None or goal is None or given.units != goal.units:
        return None
    # Rounding drops the noise of going through base units, so that equal units give exactly 1.
    return float(f"{given.magnitude / goal.magnitude:.15g}")


def square_of(units: str) -> str:
    """Return the units of a variance of values in `units`."""
    return f"({units})^2"


def is_plain_number(units: str) -> bool:
    """Return whether the units could be a count's: no dimension, or words that are no unit."""
    quantity = None if units == "1" else _quantity(units)
    return quantity is None or (quantity.dimensionless and quantity.magnitude == 1)


def _split_origin(units: str) -> tuple[str, float]:
    """Return the units without the origin that ends them, and that origin, or 0 if none does."""
    bracketed = re.fullmatch(r"\s*\(([^()]*)\)\s*", units)
    text = bracketed[1] if bracketed else units
    origin = _ORIGIN.search(text)
    if origin and origin.end() == len(text):
        return text[: origin.start()], float(origin[1])
    return units, 0.0


def _as_formula(units: str) -> str:
    """Translate UDUNITS' spelling into Pint's, with each temperature as a difference.

    >>> _as_formula("kg m-2 s-1"), _as_formula("deg C²"), _as_formula("0.5 Meters per 24h")
    ('kg m**-2 s**-1', 'K**2', '0.5 meters /(24 h)')
    """
    text = units.replace("℃", "°C").translate(_SUPERSCRIPTS).strip()
    text = _TEMPERATURE_IN_FORMULA.sub(_absolute_degree, text)
    text = re.sub(r"(?i)(us[_ ]survey[_ ]f(oo|ee)t|foot_us|us[-_]ft|ftus)", "survey_foot", text)
    # Capitals matter in a symbol, as Mm and mm differ, but not in a word or in these few.
    text = re.sub(r"[A-Za-z]{5,}|\bKM\b|\bKm\b|\bM\b|\bFeet\b", lambda word: word[0].lower(), text)
    text = re.sub(r"\b(?:sq\.?|square) (\w+)|(\w+) squared", lambda m: f"{m[1] or m[2]}2", text)
    text = _PER_SEVERAL.sub(_bracketed_divisor, text)
    # Powers of ten, as 10^-3 or 10-3, become plain numbers.
    text = re.sub(r"(?<![\w.^*-])10(?:\^|\*\*|(?=-))([-+]?\d\d?)(?![\d.])", r"1e\1", text)
    # A whole number straight after a unit is its exponent.
    return re.sub(r"(?<=[A-Za-z)])(?<!\de)(?:\^|\*\*)?(-?\d+)", r"**\1", text)


def _absolute_degree(temperature: re.Match[str]) -> str:
    """Return the unit of the same size as a matched degree that Pint can multiply."""
    return "degR" if _SCALES[temperature[1].lower()] == "degF" else "K"


def _bracketed_divisor(divisor: re.Match[str]) -> str:
    """Read `mm/24h` as mm/(24 h), but leave `1/10 mm` a tenth of a millimetre."""
    follows_a_number = re.fullmatch(r"[\d.\s(]*", divisor.string[: divisor.start()])
    return divisor[0] if follows_a_number else f"/({divisor[1]} {divisor[2]})"


def _quantity(units: str) -> Any:
    """Return one of the units as a Pint quantity in base units, or None if they are not units."""
    # An origin does not change the size of a unit.
    formula, origins = _ORIGIN.subn("", _as_formula(units))
    # Pint evaluates arithmetic: 9^9^9 would never end, and it takes @ for a product.
    is_unsafe = re.search(r"\d\s*(\*\*|\^)|\*\*-?\d\d|@", formula)
    if is_unsafe or not 0 < len(formula) <= _LONGEST_FORMULA:
        return None
    for words, meaning in _MEANINGS.items():
        formula = re.sub(rf"(?<![^\W\d])(?:{words})\b", f"({meaning})", formula)
    try:
        quantity = _registry().Quantity(1.0 * _registry()(formula)).to_base_units()
    except Exception:  # Pint's parser raises errors of every kind.
        return None
    # The origin of a time, as in "days since 2000", is a date and not a number of days.
    is_date = origins and quantity.check("[time]")
    return quantity if 0 < abs(quantity.magnitude) < math.inf and not is_date else None


@cache
def _registry() -> Any:
    """Return Pint's table of units, which is slow to load and seldom needed."""
    import pint

    registry: Any = pint.UnitRegistry()
    as_udunits = pint.Context("udunits")
    as_udunits.redefine(_YEAR)
    registry.enable_contexts(as_udunits)
    return registry
