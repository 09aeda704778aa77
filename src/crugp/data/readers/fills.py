"""Find the numbers that stand for "no value" though nothing says so, and other wild values.

No list has every code, so a code is known by its look, and by standing far from the rest. The
likelier it is as a measurement, the further off it must stand.
"""

import logging
import re

import numpy as np

from crugp.data.space.places import Floats

log = logging.getLogger(__name__)

_HUGE = 1e29
_NEVER_DATA = ("1e+20", "2e+20", "-1e+20", "-9.99e+08", "-9e+09", "-2.14748e+09")
_INTEGER_ENDS = (32767, 32768, 65535, 2147483647)
_MOST_CODES = 6  # at each end
_SAMPLE = 20_000
_AMOUNTS = re.compile(
    r"(?i)rain|pr[ae]?e?ci?p|snow|nieder|pluie|(^|[^a-z])(pr|rr|tp|ppt)([^a-z]|$)"
)
_LONG_TAILED = re.compile(r"(?i)elev|alti|(^|[^a-z])alt|height|depth|orog|topo|bathy|flow|runoff")


class Warnings:
    """Warns of each thing once, however many batches show it."""

    def __init__(self, label: str) -> None:
        self.label = label
        self._given: set[str] = set()

    def __call__(self, message: str, kind: str = "") -> None:
        if (kind or message) not in self._given:
            self._given.add(kind or message)
            log.warning("%s: %s.", self.label, message)

    def of_fill(self, fill: float) -> None:
        self(f"{fill:g} looks like an undeclared fill value, and is taken as missing")


class FillFinder:
    """Masks undeclared fills in place. `words` name the quantity, which says what is credible."""

    def __init__(self, label: str, words: str = "", units: str = "1") -> None:
        self.warn, self.units = Warnings(label), units
        self.is_amount = bool(_AMOUNTS.search(words)) and "anom" not in words.lower()
        self.has_long_tail = self.is_amount or bool(_LONG_TAILED.search(words))

    def __call__(self, values: Floats) -> Floats:
        if not values.size:
            return values
        ends = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
        if np.isnan(ends[0]) or not (any(map(_is_code, ends)) or _may_be_wild(ends, values)):
            return values
        distinct = np.unique(values[~np.isnan(values)])
        rest = self._without_fills(distinct)
        if len(rest) < len(distinct):
            for fill in np.setdiff1d(distinct, rest)[: 2 * _MOST_CODES]:
                self.warn.of_fill(fill)
            values[(values < rest.min(initial=np.inf)) | (values > rest.max(initial=-np.inf))] = (
                np.nan
            )
            values[np.abs(values) >= _HUGE] = np.nan
        if len(rest) and rest[0] <= -99 and _nines(rest[0]) > 1:
            self.warn(f"{rest[0]:g} is kept as a value. If it means missing, mark it so")
        elif wild := self._outlier(rest):
            self.warn(wild, kind="outlier")
        return values

    def _without_fills(self, distinct: Floats) -> Floats:
        """Set aside the codes at both ends, as 9999 would hide 8888, then take back the near."""
        distinct = distinct[np.abs(distinct) < _HUGE]
        start, stop = 0, len(distinct)
        while start < min(stop, _MOST_CODES) and _is_code(distinct[start]):
            start += 1
        while stop > max(start, len(distinct) - _MOST_CODES) and _is_code(distinct[stop - 1]):
            stop -= 1
        while True:
            nearest = [at for at in (start - 1, stop) if 0 <= at < len(distinct)]
            nearest.sort(key=lambda at: abs(distinct[at]))
            rest = distinct[start:stop]
            real = next((at for at in nearest if not self._is_fill(distinct[at], rest)), None)
            if real is None:
                return rest
            start, stop = min(start, real), max(stop, real + 1)

    def _is_fill(self, code: float, rest: Floats) -> bool:
        size, digits, nines = abs(code), _digits(code), _nines(code)
        if f"{code:g}" in _NEVER_DATA:
            return True
        # Few measurements are -99, 99.99, -888 or 7777. Many are 100, 11.1 or -22.
        is_notorious = size in _INTEGER_ENDS or (size >= 99 and nines > (1 if code < 0 else 2))
        is_odd = is_notorious or (size > 77 and len(digits) >= (3 if digits[0] in "78" else 4))
        is_odd |= code <= -1000 and digits == "1"
        if not len(rest):
            return (is_notorious and not 0 < code < 9000) or code <= -1000
        if code < 0 <= rest[0] and (is_odd or (self.is_amount and len(rest) > 2 and not rest[0])):
            return True  # rain is never -99, however wide its range
        gap, spread = np.abs(rest[[0, -1]] - code).min(), np.ptp(rest)
        reach = np.abs(rest[[0, -1]]).max()
        if is_notorious and (gap > spread / 5 if code < 0 else gap > 2 * spread + 200):
            return True
        if 0 < code < rest[0]:  # 99.99 among kelvins, but not 999 among hectopascals
            return bool(is_odd and gap > max(4 * spread, size))
        if self.units == "degC" and size >= 99 and gap > spread / 2 + 20:
            return True
        if self.units in ("%", "percent") and 0 < code <= 100:
            return False
        is_long_tailed = self._is_long_tailed(rest) and (code > 0 or not self.is_amount)
        if is_odd and digits != "1":
            return bool(gap > (2 if len(digits) > 3 else 4) * reach)
        if len(rest) < 5:
            return bool(is_odd and gap > 20 * reach)
        if is_long_tailed and (code > 0 or rest[0] < 0):
            return bool((size > 1000 and gap > 50 * reach) or (size > 500 and gap > 200 * reach))
        if code < 0:
            return bool((size > 77 or nines > 1) and gap > max(4 * spread, reach))
        return bool(size > 77 and gap > (5 if nines > 1 else 15) * reach)

    def _is_long_tailed(self, rest: Floats) -> bool:
        """Like rain and height, whose largest value may well be many times the next."""
        starts_at_zero = 0 <= rest[0] <= rest[-1] / 10
        return self.has_long_tail or bool(starts_at_zero and rest[len(rest) // 2] <= rest[-1] / 3)

    def _outlier(self, rest: Floats) -> str | None:
        """Look for a wide gap behind the few most extreme values."""
        few = _few(rest)
        for sign, ordered in ((-1, -rest[::-1]), (1, rest)):
            for count in range(few, 0, -1):
                edge, wild = ordered[-count - 1], ordered[-count]
                body = np.sort(sign * ordered[few:-count])
                is_tail = self._is_long_tailed(body) and sign * body[-1 if sign > 0 else 0] > 0
                if wild - edge > (50 if is_tail else 4) * (edge - ordered[few]):
                    return (
                        f"{sign * ordered[-1]:g} stands far from the other values, which reach "
                        f"{sign * edge:g}. It is kept; if it is wrong, mark it as missing"
                    )
        return None


def _digits(value: float) -> str:
    """
    >>> _digits(-99.99), _digits(1000), _digits(np.float32(999.9))
    ('9999', '1', '9999')
    """
    return f"{abs(value):.6e}"[:8].replace(".", "").rstrip("0") or "0"


def _nines(value: float) -> int:
    return len(digits) if set(digits := _digits(value)) == {"9"} else 0


def _is_code(value: float) -> bool:
    """A run of one digit, a power of ten, or the end of a type's range."""
    if abs(value) >= _HUGE or abs(value) in _INTEGER_ENDS or f"{value:g}" in _NEVER_DATA:
        return True
    digits = _digits(value)
    is_run = len(set(digits)) == 1 and (len(digits) > 1 or digits == "1" or value == -9)
    return is_run and (value <= -1 or value > 77)


def _few(distinct: Floats) -> int:
    return min(len(distinct) // 10, 5)


def _may_be_wild(ends: tuple[float, float], values: Floats) -> bool:
    """A quick look at a sample, which spares most batches a sort."""
    sample = values.ravel()[:: values.size // _SAMPLE | 1]
    distinct = np.unique(sample[~np.isnan(sample)])
    if not (few := _few(distinct)):
        return True
    low, high = distinct[few], distinct[-few - 1]
    return bool(max(low - ends[0], ends[1] - high) > 4 * (high - low))
