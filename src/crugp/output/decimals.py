"""Decimals as the report and the terminal write them. It imports no numerical library."""

import math

NO_NUMBER = "–"


def decimal(value: float, places: int) -> str:
    """Write a number to so many decimal places, with a true minus sign and never as −0."""
    return f"{value:z,.{places}f}".replace("-", "−") if math.isfinite(value) else NO_NUMBER


def decimal_places(interval_width: float) -> int:
    """Return enough decimal places to give an interval's width two significant digits."""
    if not 0 < interval_width < math.inf:
        return 3
    return min(max(1 - math.floor(math.log10(interval_width)), 0), 12)
