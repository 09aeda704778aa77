"""Setting types that accept what people type, in YAML and on the command line alike.

Each function is a pydantic validator, or a part of one. The message of its `ValueError` is shown
to the user after the name of the key.
"""

import math
import re
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, BeforeValidator

DOMAINS = ("all", "land", "sea")
_MONTHS = (
    "january", "february", "march", "april", "may", "june",
    "july", "august", "september", "october", "november", "december",
)  # fmt: skip
# What `years: all` becomes. Either of these years stands for the record's own first or last.
EVERY_YEAR = 0, 9998
# What people write between the two ends of a range.
_THROUGH = r"\s*(?:[-–—:]|\.\.|\bto\b)\s*"
# What people call the two halves of a hindcast: the years to test, and those of the coverage.
_TEST_WORDS = ("test", "test_years", "years")
_COVERAGE_WORDS = (
    "coverage",
    "coverage_years",
    "coverage_of",
    "mask",
    "as",
    "like",
    "with",
    "from",
    "using",
)


def split_list(value: Any) -> Any:
    """Turn `a, b`, `[a b]` or a lone value into a list."""
    if isinstance(value, str):
        text = value.replace("−", "-").strip("[]() ")
        return [part for part in re.split(r"[,;\s]+", text) if part]
    if value is None:
        return []
    return list(value) if isinstance(value, list | tuple | range) else [value]


def _years(value: Any) -> tuple[int, int]:
    """Return the first and last of one year or of a range of years.

    >>> _years("1961–1990"), _years(2011)
    ((1961, 1990), (2011, 2011))
    """
    if isinstance(value, range) and value.step == 1 and value:
        return value[0], value[-1]
    parts = value if isinstance(value, list | tuple) else re.split(_THROUGH, str(value).strip())
    if len(parts) not in (1, 2) or not all(str(part).isdecimal() for part in parts):
        raise ValueError("write one year or a range, as 2011 or 1961-1990")
    first = int(parts[0])
    last = int(parts[-1])
    if first > last:
        raise ValueError("write both years in full and the earlier first, as 1961-1990")
    return first, last


def _two_ranges(value: Any) -> list[Any]:
    """Split a hindcast into its two ranges of years, unread. Other lengths mean a fault."""
    if isinstance(value, str) and "=" in value:
        value = named_values(value)
    if isinstance(value, dict):
        return _two_named_ranges(value)
    if isinstance(value, list | tuple):
        return [value[:2], value[2:]] if len(value) == 4 else list(value)
    years = rf"(\d+)(?:{_THROUGH}(\d+))?"
    between = rf"(?:[\s,;:/@()\[\]]|\b(?:{'|'.join(_COVERAGE_WORDS)}|the|of)\b)+"
    found = re.fullmatch(rf"[\s(\[]*{years}{between}{years}[\s)\]]*", str(value).lower())
    if not found:
        return []
    # The second group of each range is empty if the range is one year.
    tested = [year for year in found.group(1, 2) if year]
    coverage = [year for year in found.group(3, 4) if year]
    return [tested, coverage]


def _two_named_ranges(value: dict[Any, Any]) -> list[Any]:
    """Return the two ranges of a mapping whose keys say which is which, or else an empty list."""
    given = {str(key).lower(): years for key, years in value.items()}
    if len(given) == 1:
        # YAML reads `1981-1990: 1881-1890` as a key and its value.
        ((tested, coverage),) = given.items()
        return [tested, coverage]
    if len(given) != 2 or len(set(given) & set(_TEST_WORDS)) != 1:
        return []
    return [given[key] for key in (*_TEST_WORDS, *_COVERAGE_WORDS) if key in given]


def _hindcast(value: Any) -> tuple[tuple[int, int], tuple[int, int]]:
    """Return the years to test, and as many earlier years whose coverage they get.

    >>> _hindcast("1981-1990 as 1881-1890")
    ((1981, 1990), (1881, 1890))
    """
    example = "as 1981-1990:1881-1890"
    ranges = _two_ranges(value)
    if len(ranges) != 2:
        raise ValueError(f"give the years to test, then those whose coverage they get, {example}")
    tested, earlier = map(_years, ranges)
    if tested[0] <= earlier[0]:
        raise ValueError(f"give the years to test first, and then earlier ones, {example}")
    if tested[1] - tested[0] != earlier[1] - earlier[0]:
        raise ValueError(f"give as many years for the coverage as to test, {example}")
    return tested, earlier


def _open_years(value: Any) -> tuple[int, int]:
    """Return a range of years that may run to the end of the record, or be all of it.

    >>> _open_years("1850-"), _open_years("all") == EVERY_YEAR
    ((1850, 9998), True)
    """
    text = value.strip().lower() if isinstance(value, str) else ""
    if since := re.fullmatch(rf"(\d+){_THROUGH}", text):
        return _years((since[1], EVERY_YEAR[1]))
    return EVERY_YEAR if text == "all" else _years(value)


def _month(text: str) -> int:
    """Return a month's number, given that or at least three letters of its name in lower case."""
    if text.isdecimal() and 1 <= int(text) <= 12:
        return int(text)
    for number, name in enumerate(_MONTHS, start=1):
        if len(text) >= 3 and name.startswith(text.rstrip(".")):
            return number
    raise ValueError("write months from 1 to 12, as 4-9, Apr-Sep, JJA or 12,1,2")


def _month_run(text: str) -> list[int]:
    """Return the months of one month, a range such as `apr-sep`, or initials such as `djf`."""
    initials = "".join(name[0] for name in _MONTHS) * 2  # Twice, for runs that pass December.
    if 2 <= len(text) <= 12 and text in initials:
        first = initials.index(text) + 1
        length = len(text)
        if length == 2 and initials[:13].count(text) > 1:
            raise ValueError(f"{text.upper()} could be two seasons; write the months as numbers")
    else:
        ends = [_month(end) for end in text.split("-", 1)]
        first = ends[0]
        length = (ends[-1] - first) % 12 + 1
    return [(first + step - 1) % 12 + 1 for step in range(length)]


def _months(value: Any) -> tuple[int, ...]:
    """Return calendar months, from 1 to 12, in the order of their season.

    >>> _months("Apr-Sep"), _months("DJF"), _months([1, 2, 12])
    ((4, 5, 6, 7, 8, 9), (12, 1, 2), (12, 1, 2))
    """
    if isinstance(value, str):
        value = re.sub(_THROUGH, "-", value.lower())
    months = [month for part in split_list(value) for month in _month_run(str(part).lower())]
    if not months or len(set(months)) < len(months):
        raise ValueError("name each month once, as 4-9 or 12,1,2")
    # A season starts at the month whose forerunner is absent. If no one month is such, it starts
    # with the first that was given.
    starts = [month for month in months if (month - 2) % 12 + 1 not in months]
    first = starts[0] if len(starts) == 1 else months[0]
    return tuple(sorted(months, key=lambda month: (month - first) % 12))


def _four_edges(value: Any) -> Any:
    """Return a region's four edges as a list, for pydantic to turn into numbers."""
    edges = split_list(value)
    if len(edges) != 4:
        raise ValueError("give four numbers: west, east, south, north")
    return edges


def _check_region(region: tuple[float, float, float, float]) -> tuple[float, float, float, float]:
    """Return a region as it is, or refuse one whose edges are out of order or range."""
    west, east, south, north = region
    if not -90 <= south < north <= 90:
        raise ValueError("the order is west, east, south, north, with -90 ≤ south < north ≤ 90")
    if west == east or abs(east - west) > 360:
        raise ValueError("west and east must differ, by 360° at most")
    return region


def named_values(value: Any) -> Any:
    """Turn text such as `a=1, b=2` into a mapping. Anything else is left for pydantic to judge.

    >>> named_values("tau2=0,10, beta=1e-6,1e-2")
    {'tau2': '0,10', 'beta': '1e-6,1e-2'}
    """
    if isinstance(value, list | tuple) and all(isinstance(part, str) for part in value):
        value = ",".join(value)
    if not isinstance(value, str):
        return value
    before, *parts = re.split(r"(?:^|[,;\s])\s*([^\s,;=]+)\s*=", value)
    if before.strip() or not parts:
        raise ValueError("write name=value, with commas between several")
    names = parts[::2]
    texts = parts[1::2]
    return {name: text.strip(" ,;") for name, text in zip(names, texts, strict=True)}


def _number_or_name(value: Any) -> Any:
    """Return a finite number of zero or more, or else the name of a variable or a file."""
    if isinstance(value, bool):
        raise ValueError("give a number or a name")
    try:
        number = float(value)
    except (TypeError, ValueError):
        return str(value) if isinstance(value, Path) else value
    if not 0 <= number < math.inf:
        raise ValueError("it cannot be negative or infinite; give zero or more")
    return number


def _names(value: Any) -> Any:
    """Return a list of distinct names. Only commas part them, as a name or path may hold spaces.

    >>> _names("height (m), dem.nc:z")
    ['height (m)', 'dem.nc:z']
    """
    parts = value.split(",") if isinstance(value, str) else split_list(value)
    if not all(isinstance(part, str | Path) for part in parts):
        raise ValueError("give the names of columns or variables, each as name or file:name")
    names = [str(part).strip() for part in parts]
    return list(dict.fromkeys(name for name in names if name))


def _domain(value: Any) -> Any:
    """Return one of `DOMAINS`, or else the text that names a mask's file."""
    word = str(value).strip().lower()
    if word in DOMAINS:
        return word
    # A bare word that is no file, such as "ocean", was meant as one of the domains.
    if (
        not isinstance(value, str | Path)
        or not word
        or (word.isalpha() and not Path(value).exists())
    ):
        raise ValueError("give all, land, sea, or the file of a mask")
    return str(value)


_Value = TypeVar("_Value")

YearsSetting = Annotated[tuple[int, int], BeforeValidator(_years)]
HindcastSetting = Annotated[tuple[tuple[int, int], tuple[int, int]], BeforeValidator(_hindcast)]
OpenYears = Annotated[tuple[int, int], BeforeValidator(_open_years)]
MonthsSetting = Annotated[tuple[int, ...], BeforeValidator(_months)]
RegionSetting = Annotated[
    tuple[float, float, float, float], BeforeValidator(_four_edges), AfterValidator(_check_region)
]
Mapping = Annotated[dict[str, _Value], BeforeValidator(named_values)]
Names = Annotated[tuple[str, ...], BeforeValidator(_names)]
DomainSetting = Annotated[str, BeforeValidator(_domain)]
NumberOrName = Annotated[float | str, BeforeValidator(_number_or_name)]
