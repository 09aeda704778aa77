"""Numbers as the report prints them."""

from typing import NamedTuple

import numpy as np
from matplotlib.ticker import MaxNLocator

from crugp.output.decimals import NO_NUMBER, decimal
from crugp.output.figures import labels


class Tick(NamedTuple):
    """A mark on an axis or a colour bar: how far along it lies, and what is written there."""

    percent: float
    name: str


def number(value: float, digits: int = 3) -> str:
    """Write so many significant digits, in powers of ten only if a decimal is hard to read.

    >>> [number(x) for x in (0.07, -1234.6, 1.4e-4, float("nan"))]
    ['0.0700', '−1,235', '1.40 × 10⁻⁴', '–']
    """
    if not np.isfinite(value):
        return NO_NUMBER
    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    if -3 <= int(exponent) < 6:
        text = f"{value:,.{max(digits - 1 - int(exponent), 0)}f}" if value else "0"
    else:
        text = f"{mantissa} × 10{labels.superscript(str(int(exponent)))}"
    return text.replace("-", "−")


def percent(share: float) -> str:
    """Write a share of 1 as a percentage."""
    return f"{share:.1%}" if np.isfinite(share) else NO_NUMBER


def thousands(count: float) -> str:
    """Write a count as a whole number, with commas between its thousands."""
    return f"{count:,.0f}"


def ticks_between(low: float, high: float) -> list[Tick]:
    """Return a few ticks at round values, for an axis that runs from `low` to `high`.

    >>> [tuple(tick) for tick in ticks_between(-0.8, 1.2)]
    [(15.0, '−0.5'), (40.0, '0.0'), (65.0, '0.5'), (90.0, '1.0')]
    """
    ticks = np.asarray(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(low, high))
    step = ticks[1] - ticks[0]
    places = max(-int(np.floor(np.log10(step) + 1e-6)), 0)

    def name(tick: float) -> str:
        if places > 4 or step >= 1e6:  # Written in full, the names would run together.
            return f"{round(tick, places):z.7g}".replace("-", "−")
        return decimal(tick, places)

    inside = ticks[(low <= ticks) & (ticks <= high)].tolist()
    return [
        Tick(percent=round(100 * float((tick - low) / (high - low)), 2), name=name(tick))
        for tick in inside
    ]
