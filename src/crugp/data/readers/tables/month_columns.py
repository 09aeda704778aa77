"""Tables with a column for each month, turned into a row for each month."""

import logging
import re
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from crugp.data.field import find_name, listing
from crugp.data.readers.dates import DATE_LIKE
from crugp.data.readers.tables.columns import plain, role_of, split_units
from crugp.data.readers.tables.date_columns import DATE_ROLES
from crugp.data.readers.tables.numbers import is_missing
from crugp.data.time.axis import MONTH_NAMES
from crugp.errors import InputError

log = logging.getLogger(__name__)

# In English, German, French, Spanish, Italian, Portuguese and Dutch.
_NAMES = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre setiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
# A month is known by its first three letters or more, but "jui" could be juin or juillet.
_MONTH_OF = {
    name[:length]: month
    for month, names in enumerate(_NAMES, start=1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}
_INITIALS = list("JFMAMJJASOND")
_ROMAN_NUMERALS = ["I", "II", "III", "IV", "V", "VI", "VII", "VIII", "IX", "X", "XI", "XII"]

# One or two headings may be months by chance, as "mar" or "dec". Three make a season.
_FEWEST_NAMED_MONTHS = 3

# What may stand beside the month in a heading without naming a variable, as in M01 or R's X1.
_NAMELESS_STEMS = ("", "m", "x", "v")

# For each stem, which is what the headings of one variable share, the heading of each label. A
# label is a month, "01" to "12", or a date.
_HeadingsByStem = dict[str, dict[str, str]]


class LongTable(NamedTuple):
    """A table with a row for each month, and the units of the variables made for it, by name."""

    cells: pd.DataFrame
    units: dict[str, str]


class _MonthColumn(NamedTuple):
    """A heading, and the number that it gives for its month."""

    month: int
    heading: str


def spelled_out(headings: pd.Index) -> pd.Index:
    """Return the headings, with months' names for any full run of their initials or numerals."""
    names = list(headings)
    for start in range(len(names) - 11):
        run = [name.upper() for name in names[start : start + 12]]
        if run in (_INITIALS, _ROMAN_NUMERALS):
            names[start : start + 12] = MONTH_NAMES
    return pd.Index(names)


def by_month(
    cells: pd.DataFrame,
    roles: Mapping[str, str | None],
    units: Mapping[str, str],
    variable: str | None,
    origin: str,
) -> LongTable | None:
    """Turn a table with a column for each month or date into one with a row for each.

    The result is None if the table has no such columns, or if `variable` asks for one column as
    it stands, such as Jul or Annual.
    """
    if variable and _names_a_column(variable, cells.columns):
        return None
    dating = [name for name, role in roles.items() if role in DATE_ROLES]
    if len(dating) == 1 and _holds_years(cells[dating[0]]):
        cells = cells.rename(columns={dating[0]: "year"})
        groups = _named_months(cells.columns, origin) or _numbered_months(cells.columns, origin)
        return _stacked(cells, groups, "month", units, origin) if groups else None
    groups = {} if dating else _dated_headings(cells.columns)
    return _stacked(cells, groups, "date", units, origin) if groups else None


def _stacked(
    cells: pd.DataFrame,
    groups: _HeadingsByStem,
    label_column: str,
    units: Mapping[str, str],
    origin: str,
) -> LongTable:
    """Repeat each row once for each label, and put each group's cells into one new column."""
    labels = sorted({label for group in groups.values() for label in group})
    grouped_headings = [heading for group in groups.values() for heading in group.values()]
    others = cells.drop(columns=grouped_headings)
    long = others.iloc[np.arange(len(others)).repeat(len(labels))].copy()
    long[label_column] = labels * len(others)

    new_units = {}
    heading_of: dict[str, str] = {}  # for messages: the first heading that has each label
    for stem, group in groups.items():
        name = "value" if stem in _NAMELESS_STEMS or role_of(stem) == "month" else stem
        while name in long:
            name = f"monthly_{name}"
        # No column is headed "", so a label that this group lacks gets empty cells.
        block = cells.reindex(columns=[group.get(label, "") for label in labels])
        long[name] = pd.Series(block.to_numpy().ravel()).infer_objects().array
        new_units[name] = _common_units(group, units, origin)
        heading_of = group | heading_of

    headings = [heading_of[label] for label in labels]
    long.index = pd.Index([f"{line} ({heading})" for line in others.index for heading in headings])
    shown = listing(headings, most=3)
    log.info("%s: each cell under %s counts as a row of %s.", origin, shown, listing(new_units))
    return LongTable(long, new_units)


def _names_a_column(variable: str, headings: pd.Index) -> bool:
    bare_names = [split_units(heading)[0] for heading in headings]
    return bool(find_name(variable, headings) or find_name(variable, bare_names))


def _holds_years(cells: pd.Series) -> bool:
    """Say whether a column is headed as years, or has four digits in every cell that is filled."""
    present = cells[~is_missing(cells)].astype(str)
    return role_of(str(cells.name)) == "year" or bool(present.str.fullmatch(r"\d{4}").all())


def _words(heading: str) -> list[tuple[str, str]]:
    """Return each word or number of a heading, with the stem that is left without it.

    >>> _words("tmaxJan (°C)"), _words("Févr."), _words("M01")
    ([('tmax', 'jan'), ('jan', 'tmax')], [('fevr', '')], [('m', '01'), ('01', 'm')])
    """
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", split_units(heading)[0])
    text = plain(spaced)
    pairs = []
    for word in re.finditer(r"[a-z]+|\d+", text):
        stem = plain(f"{text[: word.start()]} {text[word.end() :]}")
        pairs.append((word[0], stem))
    return pairs


def _named_months(headings: pd.Index, origin: str) -> _HeadingsByStem:
    """Group the headings that name a month, as Jan or tmax_jan."""
    found = defaultdict(list)
    for heading in headings:
        months = [(_MONTH_OF[word], stem) for word, stem in _words(heading) if word in _MONTH_OF]
        if len(months) == 1:  # Jan–Mar is a season
            month, stem = months[0]
            if stem.lstrip("0") == str(month):  # as in 01_Jan
                stem = ""
            found[stem].append(_MonthColumn(month, heading))
    return {
        stem: _one_year(group, origin)
        for stem, group in found.items()
        if len(group) >= _FEWEST_NAMED_MONTHS
    }


def _numbered_months(headings: pd.Index, origin: str) -> _HeadingsByStem:
    """Group the headings that number a month, as 1 or M01, if they run from 1 to 12 and no more."""
    found = defaultdict(list)
    for heading in headings:
        for word, stem in _words(heading):
            if word.isdecimal():
                found[stem].append(_MonthColumn(int(word), heading))
    groups = {}
    for stem, group in found.items():
        is_twelve = sorted(column.month for column in group) == list(range(1, 13))
        if is_twelve and role_of(stem) not in ("level", "day", "hour", "station"):
            groups[stem] = _one_year(group, origin)
            log.warning(
                "%s: taking %s to %s as months.", origin, group[0].heading, group[-1].heading
            )
    return groups


def _dated_headings(headings: pd.Index) -> _HeadingsByStem:
    """Group the headings that are dates, as 2020-01, Jan 2020 or R's X2020.01, if there are two."""
    dates = {}
    for heading in headings:
        text = re.sub(r"^X(?=\d)", "", split_units(heading)[0])
        text = re.sub(r"^(\d{4})[._M](\d\d)$", r"\1-\2", text).replace("_", " ")
        text = re.sub(r"^(\d{4})\.(\d\d)\.(\d\d)$", r"\1-\2-\3", text)
        if re.fullmatch(DATE_LIKE, text):
            dates[text] = heading
    return {"": dates} if len(dates) > 1 else {}


def _one_year(group: list[_MonthColumn], origin: str) -> dict[str, str]:
    """Return a variable's headings by their labels, checked to be months of one calendar year."""
    months = [column.month for column in group]
    first = group[0].heading
    last = group[-1].heading
    if len(set(months)) < len(months):
        twice = [heading for month, heading in group if months.count(month) > 1]
        raise InputError(f"{origin}: {listing(twice)} are the same month. Keep one.")
    crosses_new_year = (np.diff(months) < 0).sum() == 1 and months[-1] < months[0]
    if crosses_new_year:
        raise InputError(
            f"{origin}: its months run from {first} to {last}, so a row may span two years. Give "
            "each row one calendar year, from January on."
        )
    absent = [name for month, name in enumerate(MONTH_NAMES, start=1) if month not in months]
    if absent:
        log.warning("%s: no column beside %s is known as %s.", origin, first, listing(absent))
    return {f"{month:02}": heading for month, heading in group}


def _common_units(group: dict[str, str], units: Mapping[str, str], origin: str) -> str:
    """Return the one unit that a variable's headings name, or "" if they name none."""
    named = sorted({units[heading] for heading in group.values()} - {""})
    if len(named) > 1:
        raise InputError(f"{origin}: its months are in {listing(named)}. Give all in one unit.")
    return named[0] if named else ""
