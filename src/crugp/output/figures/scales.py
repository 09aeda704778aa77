"""Colour scales. All are ColorBrewer's, and safe for colour-blind readers."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Colormap, ListedColormap

# A few wild values in a large field must not wash out the rest; arrows on the bar own up to them.
_TAIL = 0.002


@dataclass(frozen=True)
class Scale:
    colours: str | Colormap
    low: float
    high: float

    def arrows(self, values: np.ndarray) -> Literal["neither", "min", "max", "both"]:
        """The ends of the colour bar that `values` pass."""
        slack = 1e-6 * (self.high - self.low)
        below, above = np.any(values < self.low - slack), np.any(values > self.high + slack)
        if below:
            return "both" if above else "min"
        return "max" if above else "neither"


SHARE = Scale("BuGn", 0.0, 1.0)


def for_field(values: np.ndarray, is_anomaly: bool) -> Scale:
    return _diverging("RdBu_r", values) if is_anomaly else _sequential("YlOrBr", values)


def for_difference(values: np.ndarray) -> Scale:
    return _diverging("BrBG_r", values)


def for_spread(values: np.ndarray) -> Scale:
    return _sequential("BuPu", values)


def for_coverage(level: float) -> Scale:
    """In per cent: white at `level`, red below, and a milder blue above, as chance often gives."""
    low = max(level - 0.45, 0.0)
    shares = np.linspace(low, 1, 512)
    below = np.clip((level - shares) / (level - low), 0, 1) ** 0.8
    above = np.clip((shares - level) / (1 - level), 0, 1)
    return Scale(ListedColormap(colormaps["RdBu"](0.5 - below / 2 + above / 4)), 100 * low, 100)


def _diverging(colours: str, values: np.ndarray) -> Scale:
    size = np.abs(values)
    reach = _bulk(size)[1] or np.max(size, where=np.isfinite(size), initial=0) or 1.0
    return Scale(colours, -reach, reach)


def _sequential(colours: str, values: np.ndarray) -> Scale:
    low, high = _bulk(values)
    if high - low <= 1e-6 * abs(high):  # constant, but for rounding
        margin = 0.05 * abs(high)
        return Scale(colours, low - margin, high + (margin or 1.0))
    return Scale(colours, low, high)


def _bulk(values: np.ndarray) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    if not finite.size:
        return 0.0, 0.0
    low, high = np.quantile(finite, [_TAIL, 1 - _TAIL], method="nearest")
    return float(low), float(high)
