"""A change and its interval in plain words, for the figures, the report and the terminal.

The words suit any quantity: a mean is higher or lower, and never warmer.
"""

import math
from typing import NamedTuple

from crugp.output.decimals import decimal, decimal_places

WHAT_THE_INTERVALS_MEAN = (
    "The intervals are the uncertainty from gaps and errors in the data. They are not a test "
    "against natural variability."
)
# An area with no gaps may have an interval of almost no width, which would earn a dozen digits.
# A change is written as if its interval were at least this share of its size.
_NARROWEST_SHARE = 0.01


class ChangeSentence(NamedTuple):
    """A sentence in three parts, of which a page stresses the `amount`."""

    before: str
    amount: str
    after: str


class StatedChange(NamedTuple):
    """One change of one area's mean, as a row of `area_changes.csv` has it."""

    label: str
    units: str
    estimate: float
    lower: float
    upper: float

    @property
    def decimals(self) -> int:
        """How many decimal places its numbers deserve."""
        return decimal_places(max(self.upper - self.lower, _NARROWEST_SHARE * abs(self.estimate)))

    @property
    def is_unsure(self) -> bool:
        """Whether its interval includes zero."""
        return self.lower <= 0 <= self.upper

    def sentence(self, level: str) -> ChangeSentence:
        """Say what the change is, with its interval, whose `level` is given as `95%`.

        >>> "".join(StatedChange("1979-2010", "mm per decade", -2.0, -3.1, -0.9).sentence("95%"))
        'Over 1979–2010, the mean fell by 2.0 mm per decade (95% interval 0.9 to 3.1).'
        """
        years, _, reference = _with_en_dashes(self.label).partition(" minus ")
        if not math.isfinite(self.estimate + self.lower + self.upper):
            return ChangeSentence(f"{change_title(self.label)} could not be estimated.", "", "")
        # Words carry a sign that is sure, and the numbers are then sizes.
        has_fallen = self.upper < 0
        sign = -1 if has_fallen else 1
        low, high = sorted([sign * self.lower, sign * self.upper])
        amount = f"{decimal(sign * self.estimate, self.decimals)} {self.units}".strip()
        ends = f"{decimal(low, self.decimals)} to {decimal(high, self.decimals)}"
        interval = f"({level} interval {ends})"
        if self.is_unsure:
            subject = f"Over {years}, the mean changed by "
            if reference:
                subject = f"The mean of {years} minus that of {reference} is "
            return ChangeSentence(subject, amount, f" {interval}, so its sign is unsure.")
        if not reference:
            verb = "fell" if has_fallen else "rose"
            return ChangeSentence(f"Over {years}, the mean {verb} by ", amount, f" {interval}.")
        return ChangeSentence(
            f"The mean of {years} is ",
            f"{amount} {'lower' if has_fallen else 'higher'}",
            f" than that of {reference} {interval}.",
        )


def change_title(label: str) -> str:
    """Name a change for a heading.

    >>> change_title("1979-2010"), change_title("2001-2010 minus 1851-1900")
    ('Trend over 1979–2010', '2001–2010 minus 1851–1900')
    """
    years = _with_en_dashes(label)
    return years if " minus " in label else f"Trend over {years}"


def _with_en_dashes(label: str) -> str:
    return label.replace("-", "–")
