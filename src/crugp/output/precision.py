"""Rounding the maps of a long series far below their own uncertainty, so that they compress.

The last forty bits of a predicted value are noise that no compressor can shrink. Here they are set
to zero. The values stay doubles in their own units, so a reader needs nothing but zlib. Single
precision would not do: it resolves 280 K to 3e-5 K, however small the sd.
"""

import numpy as np
import xarray as xr

# A file whose maps have at most this many values (steps × places) keeps every digit. It then takes
# about 50 MB, which is too little for the space to be worth the loss and the time to compress.
MOST_EXACT_VALUES = 1_000_000

# With its leading 1 implied, a double of 13 significant bits fills three bytes exactly. One bit
# more would disturb a fourth byte of every value.
_BITS_KEPT = 13
_EXPONENT_BITS = 0x7FF0_0000_0000_0000  # of a double

ATTRIBUTE = "precision"
OF_MAPS = (
    f"estimate, sd, lower and upper are rounded by at most 1/{2**_BITS_KEPT} of the sd at that "
    f"place and time. They and any constraint are also within 1/{2**_BITS_KEPT} of their own size. "
    "Nothing else is rounded."
)
OF_DIFFERENCES = (
    "Taken from rounded maps. A difference of estimates is off by at most "
    f"1/{2 ** (_BITS_KEPT - 1)} of the larger sd, and one of widths by twice that."
)
_INHERITED = f"Made from maps that were each rounded by at most 1/{2**_BITS_KEPT} of their own sd."

_IN_UNITS_OF_SD = ("estimate", "sd", "lower", "upper")
ROUNDED = (*_IN_UNITS_OF_SD, "constraint")


def has_maps(dataset: xr.Dataset) -> bool:
    """Tell whether `dataset` holds a method's maps, as opposed to data or area means."""
    return all(name in dataset and dataset[name].dims[:1] == ("time",) for name in _IN_UNITS_OF_SD)


def is_rounded(dataset: xr.Dataset) -> bool:
    """Tell whether `stored_maps` has rounded this dataset."""
    return str(dataset.attrs.get(ATTRIBUTE, "")).startswith(OF_MAPS)


def stored_maps(maps: xr.Dataset, *, is_long: bool) -> xr.Dataset:
    """Return a copy of some maps as they are to be stored: rounded, if their series `is_long`.

    The `precision` attribute then says so. Maps that have one already were made from a rounded
    file, as annual means may be, and it is reworded to say that.
    """
    result = maps.copy()
    if ATTRIBUTE in maps.attrs:
        result.attrs[ATTRIBUTE] = _INHERITED
    if not is_long:
        return result
    sd = maps["sd"].values
    for name in _IN_UNITS_OF_SD:
        result[name].values = rounded(maps[name].values, sd)
    if "constraint" in maps:
        constraint = maps["constraint"].values
        result["constraint"].values = rounded(constraint, scale=constraint)
    result.attrs[ATTRIBUTE] = f"{OF_MAPS} {result.attrs.get(ATTRIBUTE, '')}".strip()
    return result


def rounded(values: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Round each value to a multiple of a power of two, by at most min(scale, |value|) / 2¹³.

    Values with the same scale keep their order, so an estimate stays inside its interval. The bound
    by a value's own size keeps a small amount of rain from becoming none. Where the scale is zero
    or missing, the value is kept as it is.

    >>> rounded(np.array([280.123456789, 280.123456789]), np.array([1.0, 0.0])).tolist()
    [280.12353515625, 280.123456789]
    """
    smaller = np.minimum(np.abs(values), scale, dtype=np.float64)
    power_below = (smaller.view(np.int64) & _EXPONENT_BITS).view(np.float64)
    step = power_below * 2.0 ** (1 - _BITS_KEPT)
    with np.errstate(all="ignore"):  # A step that is zero or not finite gives no finite result.
        nearest = np.rint(values / step) * step
    return np.where(np.isfinite(nearest), nearest, values).astype(values.dtype, copy=False)
