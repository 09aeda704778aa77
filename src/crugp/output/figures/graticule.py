"""Meridians and parallels at round numbers, and their names."""

import numpy as np
from matplotlib.axes import Axes

from crugp.output.figures.style import MUTED

# The spacings that read as round, in degrees and from the finest: decimal ones, then parts of 360.
_DECIMAL_STEPS = [digit * 10.0**power for power in range(-4, 1) for digit in (1, 2, 5)]
_STEPS = [*_DECIMAL_STEPS, 10, 15, 20, 30, 60, 90, 120]
_NAME_GAP = 3  # points between a map's edge and a name


def round_degrees(low: float, high: float, at_most: float) -> np.ndarray:
    """Return `at_most` so many round values, as finely spaced as may be, strictly between two.

    >>> round_degrees(-180, 180, 5).tolist()
    [-120.0, -60.0, 0.0, 60.0, 120.0]
    """
    for step in _STEPS:
        first = np.floor(low / step + 1e-6) + 1
        last = np.ceil(high / step - 1e-6) - 1
        if last - first + 1 <= max(at_most, 1):
            break
    return np.arange(first, last + 1) * step


def longitude_name(lon: float) -> str:
    """Write a longitude in degrees east or west.

    >>> [longitude_name(lon) for lon in (0, 170, 180, 190.5)]
    ['0°', '170°E', '180°', '169.5°W']
    """
    return _name((lon + 180) % 360 - 180, negative="W", positive="E")


def latitude_name(lat: float) -> str:
    """Write a latitude in degrees north or south."""
    return _name(lat, negative="S", positive="N")


def name_at_edge(axes: Axes, name: str, line: np.ndarray, edge: np.ndarray) -> None:
    """Write `name` just outside the map, where `line` ends on `edge`. Both are shaped (2, n)."""
    # From each of the line's two ends to each vertex of the edge.
    distances = np.linalg.norm(line[:, [0, -1], None] - edge[:, None, :], axis=0)
    is_far_end, vertex = np.unravel_index(distances.argmin(), distances.shape)
    inwards = line[:, ::-1] if is_far_end else line
    tip = inwards[:, 0]
    along_x, along_y = np.gradient(edge, axis=1)[:, vertex]
    normal = np.array([along_y, -along_x]) / np.hypot(along_x, along_y)
    out_x, out_y = normal * np.sign(normal @ (tip - inwards[:, 1]))
    axes.annotate(
        name,
        (tip[0], tip[1]),
        xytext=(_NAME_GAP * out_x, _NAME_GAP * out_y),
        textcoords="offset points",
        ha="right" if out_x < -0.4 else "left" if out_x > 0.4 else "center",
        va="top" if out_y < -0.6 else "bottom" if out_y > 0.6 else "center",
        size=6.5,
        color=MUTED,
        annotation_clip=False,
    )


def _name(degrees: float, negative: str, positive: str) -> str:
    """Write an angle with the letter of its side, which 0° and 180° do not have."""
    size = round(abs(degrees), 4)
    side = negative if degrees < 0 else positive
    return f"{size:.7g}°{'' if size in (0, 180) else side}"
