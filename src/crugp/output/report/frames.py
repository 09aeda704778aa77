"""A method's maps, thinned and packed so that a whole record fits in the page.

A frame is the maps of one step, and a block holds a few frames. It has a flag for each place and
step, then the estimates and the ends of the intervals as the whole numbers of `rounding.py`. Each
is rounded once, from the file's value, so the page shows the digits that the file would.
unpack.js.j2 unpacks what is packed here.
"""

import base64
import math
import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from crugp.output.figures import labels
from crugp.output.figures.footprints import GridFootprint, Places, PointFootprint, places_of
from crugp.output.figures.results import is_filled
from crugp.output.report.rounding import Rounding, roundings_for

# Where the data remove less than this share of the variance, the sd is still over 86% of what it
# would be with no data at all.
WEAK_CONSTRAINT = 0.25

# Places × steps. It bounds the time to write the page, yet holds 190 years of a monthly 5° globe.
_MOST_VALUES = 6_000_000
# A half-degree globe just fits. The screen's map has hardly more pixels than that.
_MOST_CELLS = 270_000
# Each point needs a disc of a few pixels, and more would hide one another.
_MOST_POINTS = 20_000
# A series loses steps, and not detail, below this many places. A 2° globe is just under it.
_FEWEST_PLACES = 17_000
# Enough for a block to deflate well, and few enough to unpack while the slider moves.
_VALUES_A_BLOCK = 2**16
# The sample from which the rounding, the colour scales and the size of a frame are judged. It has
# steps enough to meet most seasons and eras, yet is a small part of a long record.
_MOST_SAMPLED_STEPS = 48
_MOST_SAMPLED_VALUES = 2**18


class WeakCount(NamedTuple):
    """Of the places that have an estimate at one step, how many the data say little about."""

    weak: int
    mapped: int


@dataclass(frozen=True)
class Frames:
    """The part of a method's file that the page holds."""

    fit: xr.Dataset  # the file, at the places that are shown
    places: Places
    spacing: int  # One in so many rows and columns, or points, is shown.
    steps: range  # those that have a frame
    rounding: Rounding
    blocks: list[str]
    weak_counts: list[WeakCount]  # one a frame
    sample: np.ndarray  # of estimates, lower ends and upper ends, shaped (3, n)

    @property
    def steps_a_block(self) -> int:
        """The number of frames in each block but the last."""
        return _steps_a_block(self.fit)


class _StepValues(NamedTuple):
    """What is read from a method's file for some steps."""

    flags: np.ndarray  # for each step and place: 0 no estimate, 1 one in a gap, 2 one with data
    intervals: np.ndarray  # the estimate, lower end and upper end where there is one, shaped (3, n)
    weak_counts: list[WeakCount]  # one a step


def frames_of(fit: xr.Dataset, shown: int, room: int) -> Frames:
    """Pack as much of a method's file as fits in `room` bytes, step `shown` included.

    To fit, a digit is dropped first, and then every second step, or two in three, and so on.
    """
    fit, places, spacing = _coarsened(fit)
    total = fit.sizes["time"]
    sampled = [_read(fit, slice(step, step + 1)) for step in _sampled_steps(fit, shown)]
    flags = np.hstack([each.flags for each in sampled])
    sample = np.hstack([each.intervals for each in sampled])
    roundings = roundings_for(sample, is_skewed=bool(labels.of_transformed(fit)))
    frame_bytes = {each: len(_packed(flags, sample, each)) / len(sampled) for each in roundings}
    stride = math.ceil(total * _places_in(fit) / _MOST_VALUES)
    while True:  # A single step is always kept, whatever the room.
        steps = range(shown % stride, total, stride)
        for rounding, size in frame_bytes.items():
            # The sample saves trying what will not fit, but only packing it all shows what will.
            if size * (len(steps) - 1) > room:
                continue
            blocks, weak_counts = _blocks(fit, steps, rounding, room)
            if blocks:
                return Frames(
                    fit=fit,
                    places=places,
                    spacing=spacing,
                    steps=steps,
                    rounding=rounding,
                    blocks=blocks,
                    weak_counts=weak_counts,
                    sample=sample,
                )
        stride += 1


def pack(planes: Iterable[np.ndarray], head: bytes = b"") -> str:
    """Return the bytes `head` and some arrays of whole numbers, deflated and in base 64.

    Neighbours differ little, so each array is stored as its successive differences. Those are
    zigzag coded (0, −1, 1, −2 become 0, 1, 2, 3), and their four bytes are stored apart, lowest
    first, so that the high ones form long runs of zeros.
    """
    # Runs and Huffman codes alone do as well here as a search for repeats, and far faster.
    deflater = zlib.compressobj(strategy=zlib.Z_RLE)
    parts = [deflater.compress(head)]
    for plane in planes:
        changes = np.diff(plane.astype(np.int32).ravel(), prepend=np.int32(0))
        zigzag = ((changes << 1) ^ (changes >> 31)).astype("<i4")
        by_byte = zigzag.view(np.uint8).reshape(-1, 4).T
        parts.append(deflater.compress(by_byte.tobytes()))
        parts.append(deflater.flush(zlib.Z_BLOCK))  # Each plane gets its own Huffman codes.
    parts.append(deflater.flush())
    return base64.b64encode(b"".join(parts)).decode()


def _sampled_steps(fit: xr.Dataset, shown: int) -> list[int]:
    """Return step `shown` and a few others that have results, in order."""
    filled = np.flatnonzero(is_filled(fit))
    size = min(len(filled), _MOST_SAMPLED_STEPS, _MOST_SAMPLED_VALUES // _places_in(fit) + 1)
    # They are drawn at random, since evenly spaced steps could all fall in one season.
    drawn = np.random.default_rng(0).choice(filled, size, replace=False)
    return sorted({shown, *drawn})


def _blocks(
    fit: xr.Dataset, steps: range, rounding: Rounding, room: int
) -> tuple[list[str], list[WeakCount]]:
    """Return the packed blocks of these steps, and each step's count of weakly known places.

    Both are empty if there are several steps, and they overflow `room` bytes.
    """
    blocks = []
    weak_counts = []
    length = _steps_a_block(fit)
    for start in range(0, len(steps), length):
        part = steps[start : start + length]
        values = _read(fit, slice(part.start, part.stop, part.step))
        blocks.append(_packed(values.flags, values.intervals, rounding))
        weak_counts += values.weak_counts
        room -= len(blocks[-1])
        if room < 0 and len(steps) > 1:
            return [], []
    return blocks, weak_counts


def _packed(flags: np.ndarray, intervals: np.ndarray, rounding: Rounding) -> str:
    """Return one block. An interval is stored as its lower half and its skew, which is often 0."""
    estimate, lower, upper = rounding.codes(intervals)
    below = estimate - lower
    skew = upper - estimate - below
    return pack([estimate, below, skew], head=flags.tobytes())


def _read(fit: xr.Dataset, steps: slice) -> _StepValues:
    """Read some steps of a method's file."""

    def flat(name: str) -> np.ndarray:
        field = fit.variables[name].isel(time=steps).load()
        return field.transpose("time", ..., "lon", missing_dims="ignore").values.ravel()

    intervals = np.array([flat(name) for name in ("estimate", "lower", "upper")], float)
    is_mapped = np.isfinite(intervals).all(axis=0)
    flags = is_mapped.astype(np.uint8)
    if "observed" in fit:
        flags += is_mapped & np.isfinite(flat("observed"))
    is_weak = np.zeros_like(is_mapped)
    if "constraint" in fit:
        is_weak = is_mapped & (flat("constraint") < WEAK_CONSTRAINT)
    weak = is_weak.reshape(-1, _places_in(fit)).sum(axis=1).tolist()
    mapped = is_mapped.reshape(-1, _places_in(fit)).sum(axis=1).tolist()
    return _StepValues(
        flags=flags,
        intervals=intervals.compress(is_mapped, axis=1),
        weak_counts=list(map(WeakCount, weak, mapped)),
    )


def _coarsened(fit: xr.Dataset) -> tuple[xr.Dataset, Places, int]:
    """Keep one place in every few, if there are too many for the page.

    Return the file at those places, what each stands for on the map, and their spacing. Cells are
    picked and not averaged, since the interval of a mean would need their joint covariance.
    """
    places = places_of(fit)
    most = max(_MOST_VALUES // fit.sizes["time"], _FEWEST_PLACES)
    if isinstance(places, PointFootprint):
        spacing = math.ceil(_places_in(fit) / min(most, _MOST_POINTS))
        fit = fit.isel(point=slice(None, None, spacing))
        return fit, places_of(fit), spacing
    columns = len(places.lon_bounds)
    rows = len(places.lat_bounds)
    spacing = 1
    while math.ceil(columns / spacing) * math.ceil(rows / spacing) > min(most, _MOST_CELLS):
        spacing += 1
    kept_lon, lon_bounds = _one_of_each_run(places.lon_bounds, spacing)
    kept_lat, lat_bounds = _one_of_each_run(places.lat_bounds, spacing)
    return fit.isel(lon=kept_lon, lat=kept_lat), GridFootprint(lon_bounds, lat_bounds), spacing


def _one_of_each_run(bounds: np.ndarray, spacing: int) -> tuple[slice, np.ndarray]:
    """Cut an axis into runs of `spacing` cells, and return their middle cells and their bounds.

    A last run too short to have a middle is joined to the one before.
    """
    middle = min((spacing - 1) // 2, len(bounds) - 1)
    starts = np.arange(middle, len(bounds), spacing) - middle
    ends = np.append(starts[1:], len(bounds)) - 1
    return slice(middle, None, spacing), np.column_stack([bounds[starts, 0], bounds[ends, 1]])


def _places_in(fit: xr.Dataset) -> int:
    return fit.variables["estimate"].size // fit.sizes["time"]


def _steps_a_block(fit: xr.Dataset) -> int:
    return _VALUES_A_BLOCK // _places_in(fit) + 1
