"""Say what the prepared values are: their name, their units, and what was averaged.

Each `sample` holds some of those values, with NaN in the gaps, to judge them by their size.
"""

import logging
import math
import re
from collections.abc import Sequence

import numpy as np

from crugp.data.field import Field
from crugp.data.space.places import Floats
from crugp.data.time.periods import Period
from crugp.data.units import (
    COLDEST_KELVINS,
    DIFFERENCE,
    ON_SCALE,
    UNKNOWN_KIND,
    involves_temperature,
    temperature_scale,
)
from crugp.errors import InputError

log = logging.getLogger(__name__)

# Temperatures whose root mean square is over this many degrees are hardly anomalies. It is taken
# as proof where nothing else says what the values are.
_TOO_LARGE_FOR_ANOMALIES = 5
# Values in a known scale earn a warning from this size on. Anomalies may reach it, but a needless
# warning does less harm than a missed one.
_SUSPICIOUSLY_LARGE = 2

_TEMPERATURE_NAMES = re.compile(r"(?i)(air_?)?temp|tas$|t2m|sst|tavg|tmean")
_DIFFERENCES = re.compile(
    r"(?i)(^|[^a-z])(dtr|range|diff|difference|change|bias|trend|departure|depression|error|sd"
    r"|std|deviation|spread|uncertainty)([^a-z]|$)"
)
_ANGLES = re.compile(
    r"(?i)(deg(ree)?s?|°|º|grad)[_ .]*(true|t|n|north|from.*|clockwise.*)?|rad(ian)?s?"
)
# Names that are surely a direction's, unless a word in them says that it is a part or a spread.
_DIRECTIONS = re.compile(
    r"^(?!.*\b(sin|cos|sine|cosine|sd|std|deviation|component|speed|[uvxy])\b).*"
    r"((wind|wave|swell|current|gust) ?(from |to )?dir(ection|n)?(\d*m?)\b|\b(from|to) direction"
    r"|windrichtung|\b(wdir|wdf[1-5gim]|drct|wvdir)\d*m?\b)"
)
# Names that may be a direction's, and may be something else, as dd may be degree days.
_DIRECTION_HINTS = re.compile(
    r"\b(dd|ddvec|m?wd\d*m?|dir|direction|aspect|azimuth|bearing|heading)\b"
)
# Those of CF's cell methods that are worth passing on. Any other is taken for a mean.
_TIME_METHODS = ("point", "sum", "maximum", "minimum", "median", "standard_deviation", "range")


def attributes(
    field: Field,
    sample: Floats,
    is_anomaly: bool,
    baseline: tuple[int, int] | None,
    periods: Sequence[Period],
) -> dict[str, str]:
    """Return the CF attributes of the prepared values."""
    attrs = {"long_name": _long_name(field, baseline), "units": field.units}
    if involves_temperature(field.units):
        attrs["units_metadata"] = DIFFERENCE if is_anomaly else _temperature_kind(field, sample)
    if field.steps:
        attrs["cell_methods"] = _cell_methods(field.time_method, periods)
    return attrs


def holds_anomalies(field: Field, sample: Floats) -> bool:
    """Judge whether a field is of anomalies, and warn if it looks like absolute temperature."""
    size = _root_mean_square(sample)
    if field.is_anomaly or size is None:
        return field.is_anomaly
    scale = temperature_scale(field.units)
    if scale == "K" and size < COLDEST_KELVINS:
        return True
    if scale:
        looks_absolute = size > _SUSPICIOUSLY_LARGE
    else:
        looks_absolute = (
            bool(_TEMPERATURE_NAMES.match(field.name)) and size > _TOO_LARGE_FOR_ANOMALIES
        )
    if looks_absolute and not _is_difference(field):
        log.warning(
            "%s: %s looks like absolute temperature. Its mean moves whenever warm or cold places "
            "come and go, so a changing coverage passes for a change of climate. Set `baseline`, "
            "as 1961-1990, to map anomalies.",
            field.origin,
            field.name,
        )
    return False


def check_not_direction(field: Field, sample: Floats) -> None:
    """Refuse a direction, which can be neither averaged nor interpolated.

    A plain name is enough. So are any two of: units of angle, a name that hints at it, and values
    that go round the compass.
    """
    names = f"{field.name} {field.long_name} {field.standard_name}"
    words = re.sub(r"[^a-z0-9]+", " ", names.lower())
    is_angle = bool(_ANGLES.fullmatch(field.units))
    values = sample[np.isfinite(sample)]
    if not (is_angle or field.units == "1") or not len(values):
        return
    goes_round = -1 < values.min() < 60 and 300 < values.max() <= 360
    is_hinted = bool(_DIRECTION_HINTS.search(words))
    if _DIRECTIONS.search(words) or sum([is_angle, is_hinted, goes_round]) >= 2:
        raise InputError(
            f"{field.origin}: {field.name} is a direction, and the mean of 359° and 1° is not "
            "north. Map its components instead: east and north wind, or its sine and cosine."
        )


def _root_mean_square(sample: Floats) -> float | None:
    """Return the typical size of the sample's values, or None if it has none."""
    values = sample[np.isfinite(sample)]
    return math.sqrt(np.mean(values**2)) if len(values) else None


def _is_difference(field: Field) -> bool:
    """Return whether a field's metadata or names show it to be a difference, such as a range."""
    if field.units_metadata in (DIFFERENCE, ON_SCALE):
        return field.units_metadata == DIFFERENCE
    words = f"{field.name} {field.long_name} {field.standard_name}"
    return field.time_method in ("standard_deviation", "range") or bool(_DIFFERENCES.search(words))


def _temperature_kind(field: Field, sample: Floats) -> str:
    """Return the `units_metadata` of a field of temperatures that are not known to be anomalies.

    Small values in °C could be of either kind, unless the source says which.
    """
    scale = temperature_scale(field.units)
    size = _root_mean_square(sample) or 0
    if scale == "K" and size >= COLDEST_KELVINS:
        return ON_SCALE
    if not scale or _is_difference(field):
        return DIFFERENCE
    is_declared = field.units_metadata == ON_SCALE or field.standard_name.endswith("temperature")
    return ON_SCALE if is_declared or size > _TOO_LARGE_FOR_ANOMALIES else UNKNOWN_KIND


def _cell_methods(own: str, periods: Sequence[Period]) -> str:
    """Return the `cell_methods` of the periods' means, given that of the source's `own` steps."""
    if own not in _TIME_METHODS:
        return "time: mean"
    if all(len(period.steps) <= 1 for period in periods):
        return f"time: {own}"
    return "time: mean" if own == "point" else f"time: mean (of the {own} in each step)"


def _long_name(field: Field, baseline: tuple[int, int] | None) -> str:
    """Return the name to show for the values, with any baseline in it."""
    name = field.long_name or field.name.replace("_", " ")
    if baseline is None:
        return name
    anomaly = name if "anom" in name.lower() else f"{name} anomaly"
    return f"{anomaly} from {baseline[0]}–{baseline[1]}"
