"""Unpack a NetCDF variable, and mask what its attributes call missing, as netCDF4 does.

netCDF4 cannot do it for us, because a variable may come from xarray, which has then unpacked
it and masked its fills but not its valid range.

"Codes" are the numbers as the file stores them: value = code × scale_factor + add_offset.
"""

import numpy as np
import xarray as xr
from netCDF4 import default_fillvals

from crugp.data.readers.fills import Warnings
from crugp.data.readers.grids.attributes import first_number, numbers_in
from crugp.data.space.places import Floats

# The key in a variable's `encoding` of a warning that is given only if that variable is read.
CAUTION = "crugp_caution"

# A coordinate or a covariance beyond this is a fill, as CMIP's 1e20 and NetCDF's 9.97e36 are.
LEAST_FLOAT_FILL = 1e19

# Codes that often mark gaps in packed integers, with no attribute to say so.
_USUAL_CODES = (-32768, 32767, -9999, 9999)

# Packing often uses its type's whole range, so such a code is a fill only if nothing is near it.
# It must be further off than the other codes' spread plus the margin, or than the sure gap, which
# is about an eighth of the range of 16 bits.
_GAP_MARGIN = 1000
_SURE_GAP = 8000


class Unpacker:
    """Turns a variable's numbers into float64 values, with NaN where they are missing.

    `label` starts each warning. Without `use_range`, the valid range is ignored, as it is for
    coordinates, whose range is often written for another convention of longitude.
    """

    def __init__(self, label: str, variable: xr.Variable, use_range: bool = True) -> None:
        self.warn = Warnings(label)
        attrs = {**variable.encoding, **variable.attrs}
        self.stored_type = np.dtype(variable.encoding.get("dtype", variable.dtype))
        if self.stored_type.kind not in "iuf":
            self.stored_type = variable.dtype
        self.stores_floats = self.stored_type.kind == "f"
        says_unsigned = str(attrs.get("_Unsigned")).lower() == "true"
        self.is_unsigned = self.stored_type.kind == "i" and says_unsigned

        self.scale = first_number(attrs.get("scale_factor"), default=1.0)
        self.offset = first_number(attrs.get("add_offset"), default=0.0)
        self.is_packed = self.scale != 1 or self.offset != 0
        # When xarray unpacks a variable, it moves these from the attributes to the encoding.
        has_packing_attrs = "scale_factor" in variable.attrs or "add_offset" in variable.attrs
        self.comes_unpacked = self.is_packed and not has_packing_attrs

        self.fills = self._as_codes(numbers_in(attrs.get("_FillValue"), attrs.get("missing_value")))
        self.default_fill = None
        is_integer_from_file = "dtype" in variable.encoding and not self.stores_floats
        if is_integer_from_file and attrs.get("_FillValue") is None and not self.is_unsigned:
            self.default_fill = default_fillvals[self.stored_type.str[1:]]

        low = high = None
        if use_range and len(numbers_in(attrs.get("valid_range"))) == 2:
            low = high = attrs["valid_range"]
        elif use_range:
            low = attrs.get("valid_min")
            high = attrs.get("valid_max")
        self.valid_min = first_number(low, default=-np.inf)
        self.valid_max = (numbers_in(high) or [np.inf])[-1]
        self.has_float_range = any(np.asarray(end).dtype.kind == "f" for end in (low, high))

    def __call__(self, numbers: np.ndarray) -> Floats:
        """Return a new array of values for any part of the variable, as xarray gives that part."""
        with np.errstate(invalid="ignore"):
            values = np.array(numbers, np.float64, order="C")
        if self.comes_unpacked:
            codes = (values - self.offset) / self.scale
            if not self.stores_floats:
                codes = np.rint(codes)
        else:
            codes = values  # the same array, so that masking one masks the other
            if self.is_unsigned:
                codes[codes < 0] += 256**self.stored_type.itemsize
        for fill in self.fills:
            codes[codes == fill] = np.nan
        self._mask_undeclared(codes)
        self._mask_outside_range(codes)
        if self.comes_unpacked:
            values[np.isnan(codes)] = np.nan
        elif self.is_packed:
            values *= self.scale
            values += self.offset
        return values

    def _as_codes(self, numbers: list[float]) -> list[float]:
        """Return attributes as the data would hold them: a double -999.9 must match a single."""
        if self.stores_floats:
            with np.errstate(over="ignore"):
                return [float(self.stored_type.type(n)) for n in numbers if not np.isnan(n)]
        if self.is_unsigned:
            return [n + 256**self.stored_type.itemsize if n < 0 else n for n in numbers]
        return numbers

    def _mask_undeclared(self, codes: Floats) -> None:
        """Mask NetCDF's fill for values never written, and fills that unpacking would disguise."""
        if self.default_fill is not None:
            is_unwritten = codes == self.default_fill
            if is_unwritten.any():
                codes[is_unwritten] = np.nan
                self.warn(f"{self.default_fill} is NetCDF's default fill, and is taken as missing")
        if not self.is_packed or self.fills or self.stores_floats:
            return
        for fill in _USUAL_CODES:
            is_fill = codes == fill
            if is_fill.sum() <= 1:  # one may be the extreme that the packing was scaled to
                continue
            rest = codes[~is_fill & ~np.isnan(codes)]
            if len(rest) and np.abs(rest - fill).min() <= min(
                _SURE_GAP, np.ptp(rest) + _GAP_MARGIN
            ):
                continue
            codes[is_fill] = np.nan
            self.warn.of_fill(fill)

    def _mask_outside_range(self, codes: Floats) -> None:
        """Mask the codes outside the valid range, unless that range is plainly wrong."""
        valid_range = [self.valid_min, self.valid_max]
        if np.isinf(valid_range).all():
            return
        low, high = self._as_codes(valid_range)
        if self.stores_floats and self.comes_unpacked:  # unpacking has rounded the codes
            low -= 1e-6 * abs(low)
            high += 1e-6 * abs(high)
        if self._range_is_in_real_units(codes):
            low, high = sorted((np.array(valid_range) - self.offset) / self.scale)
            # Packing rounds a value at the limit to the nearest code, which may be outside.
            low -= 0.5
            high += 0.5
        is_outside = (codes < low) | (codes > high)
        if low >= high or not is_outside.any():
            return
        span = f"its valid range of {self.valid_min:g} to {self.valid_max:g}"
        if is_outside.sum() == np.isfinite(codes).sum() and np.ptp(codes[is_outside]) > 0:
            self.warn(f"every value is outside {span}, so the range is ignored")
        else:
            codes[is_outside] = np.nan
            self.warn(f"values outside {span} are taken as missing")

    def _range_is_in_real_units(self, codes: Floats) -> bool:
        """Say whether the valid range is in real units, as NCEP writes it, not in codes as CF asks.

        It is if it is of floats that no code could equal, or if as codes it would mask over 90%.
        """
        if not (self.is_packed and self.has_float_range) or self.stores_floats:
            return False
        ends = np.array([end for end in (self.valid_min, self.valid_max) if np.isfinite(end)])
        code_count = 256.0**self.stored_type.itemsize
        if (ends % 1).any() or (np.abs(ends) >= code_count).any():
            return True
        could_be_packed = (np.abs((ends - self.offset) / self.scale) < code_count).all()
        is_inside = (codes >= self.valid_min) & (codes <= self.valid_max)
        return bool(could_be_packed and is_inside.sum() < np.isfinite(codes).sum() / 10)
