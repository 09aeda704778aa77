"""Find the numbers that stand for "no value" though nothing says so, and other wild values.

No list has every such code, so a code is known by its look, and by standing far from the rest. The
likelier it is as a measurement, the further off it must stand.

The distances here are judgements, not estimates. A shorter one would mask more real extremes, and
a longer one would let more codes into the map. docs/formats.md has examples of both sides.
"""

import logging
import re

import numpy as np

from crugp.data.space.places import Floats

log = logging.getLogger(__name__)

# Any magnitude from here up is a fill, as the Met Office's -1e30 and NetCDF's 9.97e36 are.
_HUGE = 1e29

# Smaller fills that no measurement equals, spelled with six digits so that any precision matches.
_NEVER_DATA = ("1e+20", "2e+20", "-1e+20", "-9.99e+08", "-9e+09", "-2.14748e+09")

# The magnitudes at which integers of 16 and 32 bits end.
_INTEGER_ENDS = (32767, 32768, 65535, 2147483647)

# Positive runs of one digit up to this, as 11, 22.2 and 77, are everyday measurements.
_LARGEST_EVERYDAY = 77

# How many codes are looked for at each end of the values. A file may have one for each reason
# that a value is missing, as 7777, 8888 and 9999.
_MOST_CODES = 6

# About how many values the quick look samples: few enough to sort at no cost beside the reading.
_SAMPLE = 20_000

# Values are wild if the gap before them is this many times the spread of the rest. Rain and
# height need far more, as their largest value may well be many times the next.
_WILD_GAP = 4
_WILD_GAP_IN_LONG_TAIL = 50

# Names of quantities that cannot be negative, and of others that have a long tail.
_AMOUNTS = re.compile(
    r"(?i)rain|pr[ae]?e?ci?p|snow|nieder|pluie|(^|[^a-z])(pr|rr|tp|ppt)([^a-z]|$)"
)
_LONG_TAILED = re.compile(r"(?i)elev|alti|(^|[^a-z])alt|height|depth|orog|topo|bathy|flow|runoff")


class Warnings:
    """Warns of each thing once, however many batches show it. `label` starts each message."""

    def __init__(self, label: str) -> None:
        self.label = label
        self._given: set[str] = set()

    def __call__(self, message: str, kind: str = "") -> None:
        """Log `message`, unless it or another of the same `kind` has been logged."""
        key = kind or message
        if key not in self._given:
            self._given.add(key)
            log.warning("%s: %s.", self.label, message)

    def of_fill(self, fill: float) -> None:
        """Warn that `fill` is taken as missing, though the file does not say so."""
        self(f"{fill:g} looks like an undeclared fill value, and is taken as missing")


class FillFinder:
    """Masks the undeclared fills of one variable, and warns of other wild values.

    `words` are the variable's names. With its `units`, they say which values are credible.
    """

    def __init__(self, label: str, words: str = "", units: str = "1") -> None:
        self.warn = Warnings(label)
        self.units = units
        self.is_amount = bool(_AMOUNTS.search(words)) and "anom" not in words.lower()
        self.has_long_tail = self.is_amount or bool(_LONG_TAILED.search(words))

    def __call__(self, values: Floats) -> Floats:
        """Set the fills among `values`, of any shape, to NaN in place, and return that array."""
        if not _needs_a_close_look(values):
            return values
        distinct = np.unique(values[~np.isnan(values)])
        real = self._without_fills(distinct)
        if len(real) < len(distinct):
            for fill in np.setdiff1d(distinct, real)[: 2 * _MOST_CODES]:
                self.warn.of_fill(fill)
            lowest = real.min(initial=np.inf)
            highest = real.max(initial=-np.inf)
            values[(values < lowest) | (values > highest)] = np.nan
            values[np.abs(values) >= _HUGE] = np.nan
        if len(real) and real[0] <= -99 and _nines(real[0]) > 1:
            self.warn(f"{real[0]:g} is kept as a value. If it means missing, mark it so")
        elif message := self._outlier_message(real):
            self.warn(message, kind="outlier")
        return values

    def _without_fills(self, distinct: Floats) -> Floats:
        """Return those of the sorted, distinct values that are measurements.

        All the codes at both ends are set aside first, as 9999 would hide how far off 8888 is.
        Then those that are near enough to the rest are taken back, one at a time.
        """
        distinct = distinct[np.abs(distinct) < _HUGE]
        start = 0
        stop = len(distinct)
        while start < min(stop, _MOST_CODES) and _is_code(distinct[start]):
            start += 1
        while stop > max(start, len(distinct) - _MOST_CODES) and _is_code(distinct[stop - 1]):
            stop -= 1
        while True:
            rest = distinct[start:stop]
            neighbours = [at for at in (start - 1, stop) if 0 <= at < len(distinct)]
            neighbours.sort(key=lambda at: abs(distinct[at]))
            real = next((at for at in neighbours if not self._is_fill(distinct[at], rest)), None)
            if real is None:
                return rest
            start = min(start, real)
            stop = max(stop, real + 1)

    def _is_fill(self, code: float, rest: Floats) -> bool:
        """Judge a value that looks like a code against `rest`, the sorted values that are real.

        The rules run from the surest to the least sure, and the first that applies decides.
        """
        if f"{code:g}" in _NEVER_DATA:
            return True
        is_notorious = _is_notorious(code)
        is_rare = _is_rare_as_measurement(code)
        if not len(rest):  # nothing to compare with, and 999 may be a pressure
            return (is_notorious and not 0 < code < 9000) or code <= -1000

        starts_dry = self.is_amount and len(rest) > 2 and rest[0] == 0
        if code < 0 <= rest[0] and (is_rare or starts_dry):
            return True  # rain is never -99, however wide its range

        size = abs(code)
        digits = _digits(code)
        ends = rest[[0, -1]]
        gap = np.abs(ends - code).min()
        spread = np.ptp(rest)
        largest = np.abs(ends).max()
        if is_notorious and gap > (spread / 5 if code < 0 else 2 * spread + 200):
            return True
        if 0 < code < rest[0]:  # 99.99 among kelvins, but not 999 among hectopascals
            return bool(is_rare and gap > max(4 * spread, size))
        if self.units == "degC" and size >= 99 and gap > spread / 2 + 20:
            return True
        if self.units in ("%", "percent") and 0 < code <= 100:
            return False
        if is_rare and digits != "1":  # 8888 needs less of a gap than 888
            return bool(gap > (2 if len(digits) > 3 else 4) * largest)
        if len(rest) < 5:  # too few to show their spread
            return bool(is_rare and gap > 20 * largest)

        # A long tail points up; or also down, as with depths, if it is no amount.
        is_in_tail = code > 0 or (rest[0] < 0 and not self.is_amount)
        if is_in_tail and self._is_long_tailed(rest):
            return bool(
                (size > 1000 and gap > 50 * largest) or (size > 500 and gap > 200 * largest)
            )
        is_nines = _nines(code) > 1
        if code < 0:
            return bool((size > _LARGEST_EVERYDAY or is_nines) and gap > max(4 * spread, largest))
        return bool(size > _LARGEST_EVERYDAY and gap > (5 if is_nines else 15) * largest)

    def _is_long_tailed(self, ordered: Floats) -> bool:
        """Say whether the sorted values are like rain or height, by name or by their shape.

        By shape, they start near zero and their median is in the lowest third of their range.
        """
        starts_near_zero = 0 <= ordered[0] <= ordered[-1] / 10
        is_skewed = ordered[len(ordered) // 2] <= ordered[-1] / 3
        return self.has_long_tail or bool(starts_near_zero and is_skewed)

    def _outlier_message(self, real: Floats) -> str | None:
        """Return a warning if a wide gap cuts off the few most extreme of the sorted values."""
        few = _few_extremes(real)
        # The low end is searched as the high end of the negated values.
        for sign, ordered in ((-1, -real[::-1]), (1, real)):
            for count in range(few, 0, -1):
                edge = ordered[-count - 1]
                gap = ordered[-count] - edge
                spread = edge - ordered[few]
                body = np.sort(sign * ordered[few:-count])
                is_in_tail = self._is_long_tailed(body) and edge > 0
                if gap > (_WILD_GAP_IN_LONG_TAIL if is_in_tail else _WILD_GAP) * spread:
                    return (
                        f"{sign * ordered[-1]:g} stands far from the other values, which reach "
                        f"{sign * edge:g}. It is kept; if it is wrong, mark it as missing"
                    )
        return None


def _digits(value: float) -> str:
    """Return the significant digits of a value, to the seven that single precision keeps.

    >>> _digits(-99.99), _digits(1000), _digits(np.float32(999.9))
    ('9999', '1', '9999')
    """
    return f"{abs(value):.6e}"[:8].replace(".", "").rstrip("0") or "0"


def _nines(value: float) -> int:
    """Return how many digits a value has if all are nines, and otherwise 0."""
    digits = _digits(value)
    return len(digits) if set(digits) == {"9"} else 0


def _is_code(value: float) -> bool:
    """Say whether a value looks like a code: a run of one digit, a power of ten or a type's end."""
    if abs(value) >= _HUGE or abs(value) in _INTEGER_ENDS or f"{value:g}" in _NEVER_DATA:
        return True
    digits = _digits(value)
    is_run = len(set(digits)) == 1 and (len(digits) > 1 or digits == "1" or value == -9)
    return is_run and (value <= -1 or value > _LARGEST_EVERYDAY)


def _is_notorious(code: float) -> bool:
    """Say whether a code is one of the commonest fills: -99, 99.9, 999 and on, or a type's end."""
    fewest_nines = 2 if code < 0 else 3
    return abs(code) in _INTEGER_ENDS or (abs(code) >= 99 and _nines(code) >= fewest_nines)


def _is_rare_as_measurement(code: float) -> bool:
    """Say whether few measurements equal a code, as with -888 or 7777, but not 100 or 111."""
    digits = _digits(code)
    shortest_run = 3 if digits[0] in "78" else 4
    is_long_run = abs(code) > _LARGEST_EVERYDAY and len(digits) >= shortest_run
    is_negative_power = code <= -1000 and digits == "1"
    return _is_notorious(code) or is_long_run or is_negative_power


def _few_extremes(distinct: Floats) -> int:
    """Return how many values at each end may be outliers: a tenth of them, and at most five."""
    return min(len(distinct) // 10, 5)


def _needs_a_close_look(values: Floats) -> bool:
    """Say whether an extreme is a code, or far from a sample. This spares most batches a sort."""
    if not values.size:
        return False
    lowest = np.fmin.reduce(values, axis=None)
    highest = np.fmax.reduce(values, axis=None)
    if np.isnan(lowest):
        return False
    if _is_code(lowest) or _is_code(highest):
        return True
    stride = values.size // _SAMPLE | 1  # odd, as most grids have an even number of columns
    sample = values.ravel()[::stride]
    distinct = np.unique(sample[~np.isnan(sample)])
    few = _few_extremes(distinct)
    if not few:
        return True
    low = distinct[few]
    high = distinct[-few - 1]
    return bool(max(low - lowest, highest - high) > _WILD_GAP * (high - low))
