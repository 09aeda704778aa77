"""Unpack stored numbers, and mask the ones that stand for "no value"."""

import logging
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from crugp.data.space.places import Floats

log = logging.getLogger(__name__)

_FILL_KEYS = ("_FillValue", "missing_value")
_HUGE = 1e29
_NEVER_DATA = np.array([1e20, 2e20, -1e20, -9.99e8, -9e9, -2147483647, -2147483648])
# These could be real, so they count as fills only when they stand apart from the other values.
_SUSPECTS = np.array([99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 99999, 999999, 32767])
_LOW_SUSPECTS = -np.r_[_SUSPECTS, 99, 32768]
_HIGH_SUSPECTS = _SUSPECTS[2:]


class Decoder:
    """Turns a variable's stored numbers into float64 with NaN, warning once of each guess."""

    def __init__(self, label: str, attrs: Mapping[Any, Any] | None = None) -> None:
        self.label, self.attrs = label, attrs or {}
        self._warned: set[str] = set()

    def __call__(self, stored: np.ndarray) -> Floats:
        values = self.declared(stored)
        self._mask_undeclared(values)
        return values

    def declared(self, stored: np.ndarray) -> Floats:
        """Apply what the attributes say, and no more."""
        missing = np.zeros(stored.shape, bool)
        for fill in self._numbers(*_FILL_KEYS):
            # A double -999.9 in the attribute must match the single -999.9 in the data.
            with np.errstate(over="ignore"):
                missing |= stored == (stored.dtype.type(fill) if stored.dtype.kind == "f" else fill)
        if stored.dtype.kind == "i" and str(self.attrs.get("_Unsigned")).lower() == "true":
            stored = stored.astype(f"u{stored.dtype.itemsize}")
        with np.errstate(invalid="ignore"):
            values = np.array(stored, np.float64, order="C")
        values[missing] = np.nan
        scales, offsets = self._numbers("scale_factor"), self._numbers("add_offset")
        if scales and stored.dtype == np.int16 and not self._numbers(*_FILL_KEYS):
            self._mask_default_fill(values)
        # CF gives the valid range in stored units, but a float range on integers is unpacked.
        range_is_unpacked = stored.dtype.kind != "f" and any(
            np.asarray(self.attrs.get(key, 0)).dtype.kind == "f"
            for key in ("valid_range", "valid_min", "valid_max")
        )
        if not range_is_unpacked:
            self._mask_invalid(values)
        if scales:
            values *= scales[0]
        if offsets:
            values += offsets[0]
        if range_is_unpacked:
            self._mask_invalid(values)
        return values

    def _numbers(self, *keys: str) -> list[float]:
        numbers: list[float] = []
        for key in keys:
            with suppress(KeyError, TypeError, ValueError):
                numbers += np.asarray(self.attrs[key], float).ravel().tolist()
        return numbers

    def _mask_default_fill(self, stored: Floats) -> None:
        """Packing often uses the whole range, so an end is a fill only if nothing is near it."""
        for fill in (-32768, -32767, 32767):
            at_fill = stored == fill
            if at_fill.sum() > 1 and not (np.abs(stored[~at_fill] - fill) < 8000).any():
                stored[at_fill] = np.nan
                self._warn_of_fill(fill)

    def _mask_invalid(self, values: Floats) -> None:
        limits = self._numbers("valid_range") or [-np.inf, np.inf]
        low, high = self._numbers("valid_min") or limits, self._numbers("valid_max") or limits
        if np.isinf([low[0], high[-1]]).all() or low[0] >= high[-1]:
            return
        outside = (values < low[0]) | (values > high[-1])
        if not outside.any():
            return
        span = f"its valid range of {low[0]:g} to {high[-1]:g}"
        if outside.sum() == np.isfinite(values).sum() and np.ptp(values[outside]) > 0:
            self._warn(f"every value is outside {span}, so the range is ignored")
        else:
            values[outside] = np.nan
            self._warn(f"values outside {span} are taken as missing")

    def _mask_undeclared(self, values: Floats) -> None:
        """Fills are extremes, so peel them off the two ends until real values show."""
        while values.size:
            low, high = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
            fill = next((end for end in (low, high) if _is_fill(end, values)), None)
            if fill is None:
                if _is_among(low, _LOW_SUSPECTS):
                    self._warn(f"{low:g} is kept as a value. If it means missing, mark it so")
                return
            values[np.abs(values) >= _HUGE if abs(fill) >= _HUGE else values == fill] = np.nan
            self._warn_of_fill(fill)

    def _warn_of_fill(self, fill: float) -> None:
        self._warn(f"{fill:g} looks like an undeclared fill value, and is taken as missing")

    def _warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            log.warning("%s: %s.", self.label, message)


def _is_among(value: float, fills: Floats) -> bool:
    return bool((np.abs(fills - value) <= 2e-7 * np.abs(fills)).any())


def _is_fill(extreme: float, values: Floats) -> bool:
    if abs(extreme) >= _HUGE or _is_among(extreme, _NEVER_DATA):
        return True
    if not _is_among(extreme, _LOW_SUSPECTS) and not _is_among(extreme, _HIGH_SUSPECTS):
        return False
    others = values[np.isfinite(values) & (values != extreme)]
    others = others[~np.isin(others, _LOW_SUSPECTS if extreme > 0 else _HIGH_SUSPECTS)]
    if not len(others) or extreme < 0 <= others.min():  # rain is never -99, however wide its range
        return True
    # Rain and pressure reach 999 honestly, so a high suspect must stand further off.
    gap = np.abs(others - extreme).min()
    return bool(gap > (2 * np.ptp(others) + 200 if extreme > 0 else np.ptp(others) / 5))
