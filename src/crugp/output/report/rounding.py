"""How many digits of a map the report keeps, and the whole numbers that stand for them."""

import math
from dataclasses import dataclass

import numpy as np

# The last digit resolves a typical interval into at least so many parts. Rounding then moves a
# value by at most a hundredth of its interval.
_PARTS_OF_WIDTH = 50
# With more significant digits than this, the codes of many decades would overflow 32 bits.
_MOST_DIGITS = 7
# Fewer significant digits than this would round a value by more than half a per cent.
_FEWEST_DIGITS = 3


@dataclass(frozen=True)
class Rounding:
    """Rounding to `decimals` places, or to `digits` significant digits if that is coarser."""

    decimals: int
    digits: int

    def codes(self, values: np.ndarray) -> np.ndarray:
        """Return each rounded value's rank among all that can be shown, counted from zero.

        The first 10^digits ranks are one last decimal apart. After them, each decade has
        9 × 10^(digits − 1). `digitsOf`, in unpack.js.j2, is the inverse.

        >>> Rounding(1, 2).codes(np.array([-0.26, 9.9, 10, 11.4, 112])).tolist()
        [-3, 99, 100, 101, 191]
        """
        size = np.abs(values) * 10.0**self.decimals
        if size.max(initial=0) >= 10**self.digits:
            length = np.floor(np.log10(np.maximum(size, 1))) + 1
            dropped = np.maximum(length - self.digits, 0)
            size = np.rint(size / 10**dropped) + dropped * 9 * 10 ** (self.digits - 1)
        return np.copysign(np.rint(size), values).astype(np.int32)

    def limits_digits_of(self, values: np.ndarray) -> bool:
        """Tell whether any of the values is so large that it loses some of its decimals."""
        return bool(np.abs(values).max(initial=0) * 10.0**self.decimals >= 10**self.digits)


def roundings_for(sample: np.ndarray, *, is_skewed: bool) -> list[Rounding]:
    """Return the roundings that suit a sample of intervals, from the finest to the coarsest.

    The sample holds estimates, lower ends and upper ends, shaped (3, n). It `is_skewed` if the
    values were modelled under a transform. Whole units come first, as rounded tens would pass for
    exact.
    """
    usual = _usual_rounding(sample, is_skewed=is_skewed)
    to_whole_units = Rounding(decimals=max(usual.decimals, 0), digits=usual.digits)
    a_digit_fewer = Rounding(
        decimals=usual.decimals - 1, digits=usual.digits - 1 if is_skewed else usual.digits
    )
    return [to_whole_units, usual, a_digit_fewer]


def _usual_rounding(sample: np.ndarray, *, is_skewed: bool) -> Rounding:
    """Return the coarsest rounding that resolves a typical interval of the sample."""
    _, lower, upper = sample
    has_width = upper > lower
    if not has_width.any():
        return Rounding(decimals=3, digits=_MOST_DIGITS)
    widths = (upper - lower)[has_width]
    sizes = np.maximum(np.abs(lower), np.abs(upper))[has_width]
    # At the data, an interval can be of no width but for rounding.
    is_real = widths >= 1e-5 * np.quantile(widths, 0.99)
    widths = widths[is_real]
    sizes = sizes[is_real]
    if not is_skewed:
        return Rounding(decimals=_decimals_to_resolve(np.median(widths)), digits=_MOST_DIGITS)
    # Widths then grow with the values, over orders of magnitude. The decimals serve the narrow
    # intervals, and the significant digits the rest.
    digits = 1 + _decimals_to_resolve(np.median(widths / sizes))
    return Rounding(
        decimals=_decimals_to_resolve(np.quantile(widths, 0.05)),
        digits=min(max(digits, _FEWEST_DIGITS), _MOST_DIGITS),
    )


def _decimals_to_resolve(width: float) -> int:
    """Return how many decimals resolve an interval of this width; negative for tens and up."""
    return math.ceil(-math.log10(width / _PARTS_OF_WIDTH))
