"""Units as people spell them, and what CF needs to know to convert a temperature."""

import re

_SCALES = {"c": "degC", "celsius": "degC", "centigrade": "degC", "f": "degF", "fahrenheit": "degF"}
_SCALES |= {"k": "K", "kelvin": "K", "kelvins": "K"}
_TEMPERATURE = re.compile(
    rf"(?:(?:deg(?:ree)?s?\.?|[°º˚])[_ ]?)?({'|'.join(_SCALES)})", re.IGNORECASE
)
_VALID = re.compile(r"(deg(rees?)?_?[CFK]|(degrees?_)?([Cc]elsius|[Ff]ahrenheit|[Kk]elvin))")
_WITH_TEMPERATURE = re.compile(r"(?<![A-Za-z_])(m?K|deg(ree)?s?_?[CFK]|°[CF])(?![A-Za-z_])")


def temperature_scale(units: str) -> str | None:
    """K, degC or degF, if the units are one of them in any spelling."""
    match = _TEMPERATURE.fullmatch(units.replace("℃", "°C").strip())
    return _SCALES[match[1].lower()] if match else None


def tidy_units(units: str) -> str:
    """Mend the spellings that UDUNITS would take for something else: to it, C is a coulomb.

    >>> [tidy_units(units) for units in ("degree C", "C", "°F", "celsius", "mm", "")]
    ['degC', 'degC', 'degF', 'celsius', 'mm', '1']
    """
    return units if _VALID.fullmatch(units) else temperature_scale(units) or units or "1"


def involves_temperature(units: str) -> bool:
    return bool(temperature_scale(units) or _WITH_TEMPERATURE.search(units))
