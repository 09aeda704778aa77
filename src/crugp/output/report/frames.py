"""A method's maps, rounded and packed so that a whole record fits in the page.

A block holds a few steps. It has a flag for each place and step, then the estimates and the ends
of the intervals as whole numbers. Each is rounded once, from the file's value, so the page shows
the digits that the file would. viewer.js.j2 unpacks what is packed here.
"""

import base64
import math
import zlib
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from crugp.output.figures import labels
from crugp.output.figures.footprints import GridFootprint, Places, PointFootprint, places_of
from crugp.output.figures.results import is_filled

_MOST_VALUES = 6_000_000  # places × steps, which bounds the time to write the page
_MOST_CELLS, _MOST_POINTS = 270_000, 20_000
_FEWEST_PLACES = 17_000  # A series loses steps, and not detail, below this.
_VALUES_A_BLOCK, _VALUES_SAMPLED = 2**16, 2**18
_PARTS_OF_WIDTH = 50  # The last digit resolves a typical interval at least this finely.
_MOST_DIGITS = 7


@dataclass(frozen=True)
class Rounding:
    """To `decimals` places, or to `digits` significant digits if that is coarser."""

    decimals: int
    digits: int

    def codes(self, values: np.ndarray) -> np.ndarray:
        """Each rounded value's rank among all that can be shown, counted from zero.

        >>> Rounding(1, 2).codes(np.array([-0.26, 9.9, 10, 11.4, 112])).tolist()
        [-3, 99, 100, 101, 191]
        """
        size = np.abs(values) * 10.0**self.decimals
        if size.max(initial=0) >= 10**self.digits:
            power = np.maximum(np.floor(np.log10(np.maximum(size, 1))) + 1 - self.digits, 0)
            size = np.rint(size / 10**power) + power * 9 * 10 ** (self.digits - 1)
        return np.copysign(np.rint(size), values).astype(np.int32)


@dataclass(frozen=True)
class Frames:
    fit: xr.Dataset  # at the places that are shown
    places: Places
    spacing: int  # Every such row and column, or point, is shown.
    steps: range
    rounding: Rounding
    blocks: list[str]
    sample: np.ndarray  # of estimates, lower ends and upper ends, shaped (3, n)

    @property
    def steps_a_block(self) -> int:
        return _steps_a_block(self.fit)


def frames_of(fit: xr.Dataset, shown: int, room: int) -> Frames:
    """What fits in `room` bytes, step `shown` included. A digit goes first, and then steps."""
    fit, places, spacing = _coarsened(fit)
    total, size = fit.sizes["time"], _size(fit)
    filled = np.flatnonzero(is_filled(fit))
    count = min(len(filled), 48, _VALUES_SAMPLED // size + 1)
    # A fixed seed, since evenly spaced steps could all fall in one season.
    sampled = sorted({shown, *np.random.default_rng(0).choice(filled, count, replace=False)})
    parts = [_read(fit, slice(step, step + 1)) for step in sampled]
    flags, sample = (np.hstack(each) for each in zip(*parts, strict=True))
    roundings = _roundings(sample, is_skewed=bool(labels.of_transformed(fit)))
    a_step = {each: len(_packed(flags, sample, each)) / len(sampled) for each in roundings}
    stride = math.ceil(total * size / _MOST_VALUES)
    while True:
        steps = range(shown % stride, total, stride)
        # The sample saves trying what will not fit, but only packing it all shows what will.
        for rounding in (r for r in a_step if a_step[r] * (len(steps) - 1) <= room):
            if blocks := _blocks(fit, steps, rounding, room):
                return Frames(fit, places, spacing, steps, rounding, blocks, sample)
        stride += 1


def pack(planes: Iterable[np.ndarray], head: bytes = b"") -> str:
    """Whole numbers as text. Neighbours differ little, so their differences deflate well."""
    # Runs and Huffman codes alone do as well here as a search for repeats, and far faster.
    deflater = zlib.compressobj(strategy=zlib.Z_RLE)
    parts = [deflater.compress(head)]
    for plane in planes:
        steps = np.diff(plane.astype(np.int32).ravel(), prepend=np.int32(0))
        zigzag = ((steps << 1) ^ (steps >> 31)).astype("<i4")
        parts.append(deflater.compress(zigzag.view(np.uint8).reshape(-1, 4).T.tobytes()))
        parts.append(deflater.flush(zlib.Z_BLOCK))  # Each plane gets its own Huffman codes.
    return base64.b64encode(b"".join([*parts, deflater.flush()])).decode()


def _blocks(fit: xr.Dataset, steps: range, rounding: Rounding, room: int) -> list[str]:
    """Empty if they overflow the room."""
    blocks, length = [], _steps_a_block(fit)
    for start in range(0, len(steps), length):
        part = steps[start : start + length]
        blocks.append(_packed(*_read(fit, slice(part.start, part.stop, part.step)), rounding))
        room -= len(blocks[-1])
        if room < 0 and len(steps) > 1:
            return []
    return blocks


def _packed(flags: np.ndarray, values: np.ndarray, rounding: Rounding) -> str:
    estimate, lower, upper = rounding.codes(values)
    below = estimate - lower
    return pack([estimate, below, upper - estimate - below], flags.tobytes())


def _read(fit: xr.Dataset, steps: slice) -> tuple[np.ndarray, np.ndarray]:
    """Flags (0 no value, 1 a value, 2 one with data), and the values of those that have one."""

    def flat(name: str) -> np.ndarray:
        field = fit.variables[name].isel(time=steps)
        return field.load().transpose("time", ..., "lon", missing_dims="ignore").values.ravel()

    values = np.array([flat(name) for name in ("estimate", "lower", "upper")], float)
    has_value = np.isfinite(values).all(axis=0)
    flags = has_value.astype(np.uint8)
    if "observed" in fit:
        flags += has_value & np.isfinite(flat("observed"))
    return flags, values[:, has_value]


def _roundings(sample: np.ndarray, *, is_skewed: bool) -> list[Rounding]:
    """From the finest. Whole units come first, as rounded tens would pass for exact."""
    usual = _usual_rounding(sample, is_skewed=is_skewed)
    whole = Rounding(max(usual.decimals, 0), usual.digits)
    return [whole, usual, Rounding(usual.decimals - 1, usual.digits - is_skewed)]


def _usual_rounding(sample: np.ndarray, *, is_skewed: bool) -> Rounding:
    _, lower, upper = sample[:, sample[2] > sample[1]]
    if not lower.size:
        return Rounding(3, _MOST_DIGITS)

    def decimals(width: float) -> int:
        return math.ceil(-math.log10(width / _PARTS_OF_WIDTH))

    widths, sizes = upper - lower, np.maximum(np.abs(lower), np.abs(upper))
    # At the data, an interval can be of no width but for rounding.
    widths, sizes = (each[widths >= 1e-5 * np.quantile(widths, 0.99)] for each in (widths, sizes))
    if not is_skewed:
        return Rounding(decimals(np.median(widths)), _MOST_DIGITS)
    # Widths then grow with the values, over orders of magnitude.
    digits = min(max(1 + decimals(np.median(widths / sizes)), 3), _MOST_DIGITS)
    return Rounding(decimals(np.quantile(widths, 0.05)), digits)


def _coarsened(fit: xr.Dataset) -> tuple[xr.Dataset, Places, int]:
    """Every few places. A mean of cells would need their joint covariance for its interval."""
    places, size = places_of(fit), _size(fit)
    most = max(_MOST_VALUES // fit.sizes["time"], _FEWEST_PLACES)
    if isinstance(places, PointFootprint):
        spacing = math.ceil(size / min(most, _MOST_POINTS))
        fit = fit.isel(point=slice(None, None, spacing))
        return fit, places_of(fit), spacing
    columns, rows, spacing = len(places.lon_bounds), len(places.lat_bounds), 1
    while math.ceil(columns / spacing) * math.ceil(rows / spacing) > min(most, _MOST_CELLS):
        spacing += 1
    kept, merged = {}, []
    for axis, bounds in (("lon", places.lon_bounds), ("lat", places.lat_bounds)):
        middle = min((spacing - 1) // 2, len(bounds) - 1)
        kept[axis] = slice(middle, None, spacing)
        starts = np.arange(middle, len(bounds), spacing) - middle
        ends = np.append(starts[1:], len(bounds)) - 1
        merged.append(np.column_stack([bounds[starts, 0], bounds[ends, 1]]))
    return fit.isel(kept), GridFootprint(*merged), spacing


def _size(fit: xr.Dataset) -> int:
    return fit["estimate"].size // fit.sizes["time"]


def _steps_a_block(fit: xr.Dataset) -> int:
    return _VALUES_A_BLOCK // _size(fit) + 1
