"""Colour scales. All are ColorBrewer's, and safe for colour-blind readers."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Colormap, ListedColormap

# The share of values that may pass each end of a scale. A few wild values in a large field must not
# wash out the rest; arrows on the bar own up to them. A field of under 250 values loses none.
_TAIL = 0.002
# How far below its level a coverage is the darkest red. Intervals can hardly be worse than that.
_WORST_SHORTFALL = 0.45


@dataclass(frozen=True)
class Scale:
    """A colour map, or Matplotlib's name for one, and the values at its two ends."""

    colours: str | Colormap
    low: float
    high: float

    def arrows(self, values: np.ndarray) -> Literal["neither", "min", "max", "both"]:
        """Return the ends of the scale that `values` pass, for a colour bar's `extend`."""
        slack = 1e-6 * (self.high - self.low)
        passes_low = np.any(values < self.low - slack)
        passes_high = np.any(values > self.high + slack)
        if passes_low:
            return "both" if passes_high else "min"
        return "max" if passes_high else "neither"


SHARE = Scale("BuGn", low=0.0, high=1.0)


def for_field(values: np.ndarray, is_anomaly: bool) -> Scale:
    """Return a scale from blue through white at zero to red for anomalies, else one of browns."""
    return _diverging("RdBu_r", values) if is_anomaly else _sequential("YlOrBr", values)


def for_difference(values: np.ndarray) -> Scale:
    """Return a scale that is centred on zero, in colours that no anomaly has."""
    return _diverging("BrBG_r", values)


def for_spread(values: np.ndarray) -> Scale:
    """Return a scale for standard deviations or widths of intervals."""
    return _sequential("BuPu", values)


def for_coverage(level: float) -> Scale:
    """Return a scale of coverage in per cent, for intervals that should hold the share `level`.

    It is white at the level and red below. Above, it is a milder blue, as chance often gives 100%.
    """
    low = max(level - _WORST_SHORTFALL, 0.0)
    shares = np.linspace(low, 1, 512)
    # The power below 1 makes a shortfall of a few per cent visible.
    redness = np.clip((level - shares) / (level - low), 0, 1) ** 0.8
    blueness = np.clip((shares - level) / (1 - level), 0, 1)
    colours = ListedColormap(colormaps["RdBu"](0.5 - redness / 2 + blueness / 4))
    return Scale(colours, low=100 * low, high=100)


def _diverging(colours: str, values: np.ndarray) -> Scale:
    """Return a scale that reaches as far below zero as above, even if most values are zero."""
    size = np.abs(values)
    _, bulk_reach = _bulk(size)
    reach = bulk_reach or np.max(size, where=np.isfinite(size), initial=0) or 1.0
    return Scale(colours, low=-reach, high=reach)


def _sequential(colours: str, values: np.ndarray) -> Scale:
    """Return a scale over the bulk of the values, widened if they are all the same."""
    low, high = _bulk(values)
    if high - low <= 1e-6 * abs(high):  # They are constant, but for rounding.
        margin = 0.05 * abs(high)
        return Scale(colours, low=low - margin, high=high + (margin or 1.0))
    return Scale(colours, low, high)


def _bulk(values: np.ndarray) -> tuple[float, float]:
    """Return the least and the greatest finite value, leaving out the tails; zeros if none."""
    finite = values[np.isfinite(values)]
    if not finite.size:
        return 0.0, 0.0
    low, high = np.quantile(finite, [_TAIL, 1 - _TAIL], method="nearest")
    return float(low), float(high)
