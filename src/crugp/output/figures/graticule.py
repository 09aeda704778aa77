"""Meridians and parallels at round numbers, and their names."""

import numpy as np
from matplotlib.axes import Axes

from crugp.output.figures.style import MUTED

_STEPS = [m * 10.0**e for e in range(-4, 1) for m in (1, 2, 5)] + [10, 15, 20, 30, 60, 90, 120]


def round_degrees(low: float, high: float, at_most: float) -> np.ndarray:
    """Round values strictly between the two.

    >>> round_degrees(-180, 180, 5).tolist()
    [-120.0, -60.0, 0.0, 60.0, 120.0]
    """
    for step in _STEPS:
        first, last = np.floor(low / step + 1e-6) + 1, np.ceil(high / step - 1e-6) - 1
        if last - first + 1 <= max(at_most, 1):
            break
    return np.arange(first, last + 1) * step


def longitude_name(lon: float) -> str:
    """
    >>> [longitude_name(lon) for lon in (0, 170, 180, 190.5)]
    ['0°', '170°E', '180°', '169.5°W']
    """
    return _name((lon + 180) % 360 - 180, "W", "E")


def latitude_name(lat: float) -> str:
    return _name(lat, "S", "N")


def name_at_edge(axes: Axes, name: str, line: np.ndarray, edge: np.ndarray) -> None:
    """Write `name` just outside the map, where `line` ends on `edge`."""
    gaps = np.linalg.norm(line[:, [0, -1], None] - edge[:, None, :], axis=0)
    end, vertex = np.unravel_index(gaps.argmin(), gaps.shape)
    tip, inside = (line[:, ::-1] if end else line)[:, :2].T
    along_x, along_y = np.gradient(edge, axis=1)[:, vertex]
    normal = np.array([along_y, -along_x]) / np.hypot(along_x, along_y)
    dx, dy = normal * np.sign(normal @ (tip - inside))
    axes.annotate(
        name,
        (tip[0], tip[1]),
        xytext=(3 * dx, 3 * dy),
        textcoords="offset points",
        ha="right" if dx < -0.4 else "left" if dx > 0.4 else "center",
        va="top" if dy < -0.6 else "bottom" if dy > 0.6 else "center",
        size=6.5,
        color=MUTED,
        annotation_clip=False,
    )


def _name(degrees: float, negative: str, positive: str) -> str:
    size = round(abs(degrees), 4)
    side = "" if size in (0, 180) else negative if degrees < 0 else positive
    return f"{size:.7g}°{side}"
