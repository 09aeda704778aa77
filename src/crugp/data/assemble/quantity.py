"""What the prepared values are: their name, their units, and what was averaged."""

import logging
import math
import re
from collections.abc import Sequence

import numpy as np

from crugp.data.field import Field
from crugp.data.space.places import Floats
from crugp.data.time.periods import Period
from crugp.data.units import involves_temperature, temperature_scale
from crugp.errors import InputError

log = logging.getLogger(__name__)

DIFFERENCE = "temperature: difference"
_ON_SCALE, _UNKNOWN = "temperature: on_scale", "temperature: unknown"
_DIFFERENCES = re.compile(
    r"(?i)(^|[^a-z])(dtr|range|diff|difference|change|bias|trend|departure|depression|error|sd"
    r"|std|deviation|spread|uncertainty)([^a-z]|$)"
)
_ANGLES = re.compile(
    r"(?i)(deg(ree)?s?|°|º|grad)[_ .]*(true|t|n|north|from.*|clockwise.*)?|rad(ian)?s?"
)
_DIRECTIONS = re.compile(
    r"^(?!.*\b(sin|cos|sine|cosine|sd|std|deviation|component|speed|[uvxy])\b).*"
    r"((wind|wave|swell|current|gust) ?(from |to )?dir(ection|n)?(\d*m?)\b|\b(from|to) direction"
    r"|windrichtung|\b(wdir|wdf[1-5gim]|drct|wvdir)\d*m?\b)"
)
_DIRECTION_HINTS = re.compile(
    r"\b(dd|ddvec|m?wd\d*m?|dir|direction|aspect|azimuth|bearing|heading)\b"
)
_TIME_METHODS = ("point", "sum", "maximum", "minimum", "median", "standard_deviation", "range")


def attributes(
    field: Field,
    sample: Floats,
    is_anomaly: bool,
    baseline: tuple[int, int] | None,
    periods: Sequence[Period],
) -> dict[str, str]:
    """The CF attributes of the prepared values."""
    attrs = {"long_name": _long_name(field, baseline), "units": field.units}
    if involves_temperature(field.units):
        attrs["units_metadata"] = DIFFERENCE if is_anomaly else _temperature_kind(field, sample)
    if field.steps:
        attrs["cell_methods"] = _cell_methods(field.time_method, periods)
    return attrs


def holds_anomalies(field: Field, sample: Floats) -> bool:
    """Judge by name and size, and warn of absolute temperatures."""
    size, scale = _size(sample), temperature_scale(field.units)
    if field.is_anomaly or size is None:
        return field.is_anomaly
    if scale == "K" and size < 50:
        return True
    is_named_so = re.match(r"(?i)(air_?)?temp|tas$|t2m|sst|tavg|tmean", field.name)
    if ((scale and size > 2) or (is_named_so and size > 5)) and not _is_difference(field):
        log.warning(
            "%s: %s looks like absolute temperature. Its mean moves whenever warm or cold places "
            "come and go, so a changing coverage passes for a change of climate. Set `baseline`, "
            "as 1961-1990, to map anomalies.",
            *(field.origin, field.name),
        )
    return False


def check_not_direction(field: Field, sample: Floats) -> None:
    """The mean of 359° and 1° is 180°, so no direction can be averaged or interpolated."""
    words = re.sub(
        r"[^a-z0-9]+", " ", f"{field.name} {field.long_name} {field.standard_name}".lower()
    )
    is_angle = bool(_ANGLES.fullmatch(field.units))
    values = sample[np.isfinite(sample)]
    if not (is_angle or field.units == "1") or not len(values):
        return
    goes_round = -1 < values.min() < 60 and 300 < values.max() <= 360
    is_hinted = bool(_DIRECTION_HINTS.search(words))
    if _DIRECTIONS.search(words) or is_angle + is_hinted + goes_round > 1:
        raise InputError(
            f"{field.origin}: {field.name} is a direction, and the mean of 359° and 1° is not "
            "north. Map its components instead: east and north wind, or its sine and cosine."
        )


def _size(sample: Floats) -> float | None:
    values = sample[np.isfinite(sample)]
    return math.sqrt(np.mean(values**2)) if len(values) else None


def _is_difference(field: Field) -> bool:
    if field.units_metadata in (DIFFERENCE, _ON_SCALE):
        return field.units_metadata == DIFFERENCE
    words = f"{field.name} {field.long_name} {field.standard_name}"
    return field.time_method in ("standard_deviation", "range") or bool(_DIFFERENCES.search(words))


def _temperature_kind(field: Field, sample: Floats) -> str:
    """Small values in °C could be either kind, unless the source says which."""
    scale, size = temperature_scale(field.units), _size(sample) or 0
    if scale == "K" and size >= 50:
        return _ON_SCALE
    if not scale or _is_difference(field):
        return DIFFERENCE
    is_declared = field.units_metadata == _ON_SCALE or field.standard_name.endswith("temperature")
    return _ON_SCALE if is_declared or size > 5 else _UNKNOWN


def _cell_methods(own: str, periods: Sequence[Period]) -> str:
    if own not in _TIME_METHODS:
        return "time: mean"
    if all(len(period.steps) <= 1 for period in periods):
        return f"time: {own}"
    return "time: mean" if own == "point" else f"time: mean (of the {own} in each step)"


def _long_name(field: Field, baseline: tuple[int, int] | None) -> str:
    name = field.long_name or field.name.replace("_", " ")
    if baseline is None:
        return name
    anomaly = name if "anom" in name.lower() else f"{name} anomaly"
    return f"{anomaly} from {baseline[0]}–{baseline[1]}"
