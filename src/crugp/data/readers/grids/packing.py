"""Unpack a NetCDF variable, and mask what its attributes call missing, as netCDF4 does.

netCDF4 cannot do it for us, because a variable may come from xarray, which has then unpacked
it and masked its fills but not its valid range.
"""

import numpy as np
import xarray as xr
from netCDF4 import default_fillvals

from crugp.data.readers.fills import Warnings
from crugp.data.readers.grids.attributes import numbers_in
from crugp.data.space.places import Floats

_USUAL_CODES = (-32768, 32767, -9999, 9999)


class Unpacker:
    """Turns a variable's numbers into float64 with NaN. "Codes" are the numbers in the file."""

    def __init__(self, label: str, variable: xr.Variable, use_range: bool = True) -> None:
        self.warn = Warnings(label)
        attrs = {**variable.encoding, **variable.attrs}
        self.stored = np.dtype(variable.encoding.get("dtype", variable.dtype))
        if self.stored.kind not in "iuf":
            self.stored = variable.dtype
        self.is_unsigned = self.stored.kind == "i" and str(attrs.get("_Unsigned")).lower() == "true"
        self.scale = (numbers_in(attrs.get("scale_factor")) or [1.0])[0]
        self.offset = (numbers_in(attrs.get("add_offset")) or [0.0])[0]
        self.is_packed = (self.scale, self.offset) != (1, 0)
        self.is_unpacked = self.is_packed and not {"scale_factor", "add_offset"} & {*variable.attrs}

        self.fills = self._codes(numbers_in(attrs.get("_FillValue"), attrs.get("missing_value")))
        self.declares_fill = bool(self.fills)
        is_from_file = "dtype" in variable.encoding and self.stored.kind != "f"
        self.default_fill = None
        if is_from_file and attrs.get("_FillValue") is None and not self.is_unsigned:
            self.default_fill = default_fillvals[self.stored.str[1:]]

        given = [attrs.get(key) if use_range else None for key in ("valid_min", "valid_max")]
        if use_range and len(numbers_in(attrs.get("valid_range"))) == 2:
            given = [attrs["valid_range"]] * 2
        self.limits = (numbers_in(given[0]) or [-np.inf])[0], (numbers_in(given[1]) or [np.inf])[-1]
        self.has_float_limits = any(np.asarray(limit).dtype.kind == "f" for limit in given)

    def __call__(self, numbers: np.ndarray) -> Floats:
        with np.errstate(invalid="ignore"):
            values = np.array(numbers, np.float64, order="C")
        if self.is_unpacked:
            codes = (values - self.offset) / self.scale
            codes = codes if self.stored.kind == "f" else np.rint(codes)
        else:
            codes = values
            if self.is_unsigned:
                codes[codes < 0] += 256**self.stored.itemsize
        for fill in self.fills:
            codes[codes == fill] = np.nan
        self._mask_unmarked(codes)
        self._mask_invalid(codes)
        if self.is_unpacked:
            values[np.isnan(codes)] = np.nan
        elif self.is_packed:
            values *= self.scale
            values += self.offset
        return values

    def _codes(self, numbers: list[float]) -> list[float]:
        """Attributes as the data would hold them: a double -999.9 must match a single one."""
        if self.stored.kind == "f":
            with np.errstate(over="ignore"):
                return [float(self.stored.type(n)) for n in numbers if not np.isnan(n)]
        turn = 256**self.stored.itemsize * self.is_unsigned
        return [number + turn * (number < 0) for number in numbers]

    def _mask_unmarked(self, codes: Floats) -> None:
        """NetCDF's own fill for values never written, and codes that unpacking would disguise."""
        if self.default_fill is not None and (unwritten := codes == self.default_fill).any():
            codes[unwritten] = np.nan
            self.warn(f"{self.default_fill} is NetCDF's default fill, and is taken as missing")
        if not self.is_packed or self.declares_fill or self.stored.kind == "f":
            return
        for fill in _USUAL_CODES:
            if (at_fill := codes == fill).sum() > 1:
                # Packing often uses the whole range, so nothing may be near it.
                rest = codes[~at_fill & ~np.isnan(codes)]
                if not len(rest) or np.abs(rest - fill).min() > min(8000, np.ptp(rest) + 1000):
                    codes[at_fill] = np.nan
                    self.warn.of_fill(fill)

    def _mask_invalid(self, codes: Floats) -> None:
        if np.isinf(self.limits).all():
            return
        low, high = self._codes(list(self.limits))
        if self.stored.kind == "f" and self.is_unpacked:  # unpacking has rounded them
            low, high = low - 1e-6 * abs(low), high + 1e-6 * abs(high)
        if self._limits_are_unpacked(codes):
            low, high = sorted((np.array(self.limits) - self.offset) / self.scale)
            low, high = low - 0.5, high + 0.5
        outside = (codes < low) | (codes > high)
        if low >= high or not outside.any():
            return
        span = "its valid range of {:g} to {:g}".format(*self.limits)
        if outside.sum() == np.isfinite(codes).sum() and np.ptp(codes[outside]) > 0:
            self.warn(f"every value is outside {span}, so the range is ignored")
        else:
            codes[outside] = np.nan
            self.warn(f"values outside {span} are taken as missing")

    def _limits_are_unpacked(self, codes: Floats) -> bool:
        """CF gives the range in codes. NCEP's files give it in real units, as floats."""
        if not (self.is_packed and self.has_float_limits) or self.stored.kind == "f":
            return False
        finite = np.array([limit for limit in self.limits if np.isfinite(limit)])
        reach = 256.0**self.stored.itemsize
        if (finite % 1).any() or (np.abs(finite) >= reach).any():
            return True
        is_code_inside = (codes >= self.limits[0]) & (codes <= self.limits[1])
        could_be_packed = (np.abs((finite - self.offset) / self.scale) < reach).all()
        return bool(could_be_packed and is_code_inside.sum() < np.isfinite(codes).sum() / 10)
