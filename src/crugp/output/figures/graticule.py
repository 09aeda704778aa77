"""Meridians and parallels at round numbers, and their names."""

import numpy as np

_STEPS = [m * 10.0**e for e in range(-4, 1) for m in (1, 2, 5)] + [10, 15, 20, 30, 60, 90, 120]


def round_degrees(low: float, high: float, at_most: int) -> np.ndarray:
    """Round values strictly between the two.

    >>> round_degrees(-180, 180, 5).tolist()
    [-120.0, -60.0, 0.0, 60.0, 120.0]
    """
    for step in _STEPS:
        first, last = np.floor(low / step + 1e-6) + 1, np.ceil(high / step - 1e-6) - 1
        if last - first < at_most:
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


def _name(degrees: float, negative: str, positive: str) -> str:
    size = round(abs(degrees), 4)
    side = "" if size in (0, 180) else negative if degrees < 0 else positive
    return f"{size:.7g}°{side}"
