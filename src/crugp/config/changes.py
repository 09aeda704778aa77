"""The `changes` key: trends, and differences between periods, as people write them.

Each `ValueError` here is shown to the user after the name of the key.
"""

import re
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic import PlainSerializer, PlainValidator

from crugp.config.spellings import EVERY_YEAR, split_list

# A line through two years is only their difference, which `minus` gives.
FEWEST_TREND_YEARS = 3
_OPEN_END = EVERY_YEAR[1]
_HOW_TO_WRITE = (
    "write a trend as 1979-2010 or 1979-, and a difference as 2001-2010 minus 1851-1900 or "
    "last 10 minus 1851-1900"
)
_YEARS = r"last \d+|\d+(?:-\d*)?"
_ONE_CHANGE = re.compile(rf"({_YEARS})(?: minus ({_YEARS}))?(?: |$)", re.ASCII)


@dataclass(frozen=True)
class YearRun:
    """The years from `first` to `last`. Without a `last`, they run to the last complete year."""

    first: int
    last: int | None

    @property
    def label(self) -> str:
        """The years as `1979-2010`, as `1979-` if they are open, or as `1979` if there is one."""
        if self.last is None:
            return f"{self.first}-"
        return str(self.first) if self.first == self.last else f"{self.first}-{self.last}"

    def settled(self, last_complete: int) -> range:
        """Return the years, in a series whose last complete year is this."""
        last = max(last_complete, self.first) if self.last is None else self.last
        return range(self.first, last + 1)


@dataclass(frozen=True)
class LatestYears:
    """The last `count` complete years of a series."""

    count: int

    @property
    def label(self) -> str:
        """The years as `last 10`."""
        return f"last {self.count}"

    def settled(self, last_complete: int) -> range:
        """Return the years, in a series whose last complete year is this."""
        return range(last_complete - self.count + 1, last_complete + 1)


@dataclass(frozen=True)
class Change:
    """The trend over some `years`; or, with a `reference`, their mean minus the mean of that."""

    years: YearRun | LatestYears
    reference: YearRun | LatestYears | None = None

    @property
    def kind(self) -> Literal["trend", "difference"]:
        """Which of the two it is."""
        return "trend" if self.reference is None else "difference"

    @property
    def periods(self) -> tuple[YearRun | LatestYears, ...]:
        """Its `years`, and then its `reference` if it has one."""
        return (self.years,) if self.reference is None else (self.years, self.reference)

    @property
    def label(self) -> str:
        """Its one spelling, as `1979-2010` or `2001-2010 minus 1851-1900`."""
        return " minus ".join(period.label for period in self.periods)

    def __repr__(self) -> str:
        return repr(self.label)

    def fits_within(self, years: tuple[int, int]) -> bool:
        """Say whether a series of these `years` could hold it. Its ends may be open."""
        first, last = years
        settled = [period.settled(last) for period in self.periods]
        if self.kind == "trend" and len(settled[0]) < FEWEST_TREND_YEARS:
            return False
        return all(first <= period[0] and period[-1] <= last for period in settled)


def read_changes(value: Any) -> tuple[Change, ...]:
    """Return the distinct changes in a text or a list, in their order.

    >>> read_changes("1979–2010, Last 10 MINUS 1850 to 1900")
    ('1979-2010', 'last 10 minus 1850-1900')
    """
    items = [value] if isinstance(value, str | range) else split_list(value)
    text = _tidied(",".join(map(_as_text, items)))
    changes = []
    position = 0
    while position < len(text):
        found = _ONE_CHANGE.match(text, position)
        if not found:
            raise ValueError(_HOW_TO_WRITE)
        reference = _period(found[2]) if found[2] else None
        changes.append(_checked(Change(_period(found[1]), reference)))
        position = found.end()
    return tuple(dict.fromkeys(changes))


def _as_text(item: Any) -> str:
    """Spell one item of a list, which in Python may be a `range` or a pair of years."""
    if isinstance(item, Change):
        return item.label
    if isinstance(item, range) and item.step == 1 and item:
        return f"{item[0]}-{item[-1]}"
    if isinstance(item, list | tuple) and len(item) == 2:
        return f"{item[0]}-{item[1]}"
    return str(item)


def _tidied(text: str) -> str:
    """Return the text in lower case, with a plain dash in each range and one space between words.

    Commas count as spaces, because the command line puts one between a flag's unquoted words.
    """
    text = re.sub(r"[‐‑–—−:]|\.\.", "-", text.lower())
    text = re.sub(r"[\s,]*\bto\b[\s,]*", "-", text)
    text = re.sub(r"(?<=\d)[\s,]+-[\s,]*(?=\d)", "-", text)
    # In `1979- 2010` the space is a slip, but `1979- 1990-2000` is two trends.
    text = re.sub(r"(?<=\d)-\s+(?=\d+\b(?!-))", "-", text)
    text = re.sub(r"[\s,;\[\]()'\"]+", " ", text).strip()
    return re.sub(r"\b(last \d+) years?\b", r"\1", text)


def _period(text: str) -> YearRun | LatestYears:
    """Read one period of a change from its tidied text."""
    if text.startswith("last "):
        count = int(text.removeprefix("last "))
        if not 1 <= count <= _OPEN_END:
            raise ValueError("count at least one year, and no more than a record has, as last 10")
        return LatestYears(count)
    start, dash, end = text.partition("-")
    first = int(start)
    if dash and not end:
        return YearRun(first, None)
    last = int(end or start)
    if first > last:
        raise ValueError("write both years in full and the earlier first, as 1979-2010")
    return YearRun(first, last)


def _checked(change: Change) -> Change:
    """Return a change as it is, or refuse one that no series could give."""
    if change.years == change.reference:
        raise ValueError(f"{change.label} is zero; give two different periods")
    is_short = len(change.years.settled(_OPEN_END)) < FEWEST_TREND_YEARS
    if change.kind == "trend" and is_short:
        raise ValueError(
            f"a trend needs {FEWEST_TREND_YEARS} years or more, which {change.label} is not; "
            + _HOW_TO_WRITE
        )
    return change


def _labels(changes: tuple[Change, ...]) -> list[str]:
    return [change.label for change in changes]


ChangesSetting = Annotated[
    tuple[Change, ...], PlainValidator(read_changes), PlainSerializer(_labels, when_used="json")
]
