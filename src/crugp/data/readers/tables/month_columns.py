"""Tables with a column for each month, turned into a row for each month."""

import logging
import re
from collections import defaultdict
from collections.abc import Mapping

import numpy as np
import pandas as pd

from crugp.data.field import find_name, listing
from crugp.data.readers.tables.columns import plain, role_of, split_units
from crugp.data.readers.tables.date_columns import DATE_LIKE, DATE_ROLES
from crugp.data.readers.tables.numbers import is_missing
from crugp.data.time.axis import MONTH_NAMES
from crugp.errors import InputError

log = logging.getLogger(__name__)

# In English, German, French, Spanish, Italian, Portuguese and Dutch. Any start of 3 letters does.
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
_MONTH_OF = {
    name[:length]: month
    for month, names in enumerate(_NAMES, start=1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}
_SEQUENCES = ("J F M A M J J A S O N D".split(), "I II III IV V VI VII VIII IX X XI XII".split())  # noqa: SIM905

# For each variable, the heading that holds each month (1 to 12) or date.
_Groups = dict[str, dict[str, str]]


def spelled_out(headings: pd.Index) -> pd.Index:
    """Months' initials and Roman numerals mean something only in a full run, so name them."""
    names = list(headings)
    for start in range(len(names) - 11):
        if [name.upper() for name in names[start : start + 12]] in _SEQUENCES:
            names[start : start + 12] = MONTH_NAMES
    return pd.Index(names)


def by_month(
    cells: pd.DataFrame,
    roles: Mapping[str, str | None],
    units: Mapping[str, str],
    variable: str | None,
    origin: str,
) -> tuple[pd.DataFrame, dict[str, str]] | None:
    """The long table and the units of its new variables; None if the table is long already.

    It stays as it is, too, if `variable` names one of its columns, such as Jul or Annual.
    """
    if variable and (
        find_name(variable, cells) or find_name(variable, [split_units(n)[0] for n in cells])
    ):
        return None
    dating = [name for name, role in roles.items() if role in DATE_ROLES]
    if len(dating) == 1 and _holds_years(cells[dating[0]]):
        cells, key = cells.rename(columns={dating[0]: "year"}), "month"
        groups = _named(cells.columns, origin) or _numbered(cells.columns, origin)
    else:
        groups, key = {} if dating else _dated(cells.columns), "date"
    if not groups:
        return None

    labels = sorted({label for group in groups.values() for label in group})
    kept = cells.drop(columns=[heading for group in groups.values() for heading in group.values()])
    long = kept.iloc[np.arange(len(kept)).repeat(len(labels))].copy()
    long[key] = labels * len(kept)
    made, headings = {}, dict[str, str]()
    for stem, group in groups.items():
        name = "value" if stem in ("", "m", "x", "v") or role_of(stem) == "month" else stem
        while name in long:
            name = f"monthly_{name}"
        block = cells.reindex(columns=[group.get(label, "") for label in labels])
        long[name] = pd.Series(block.to_numpy().ravel()).infer_objects().array
        made[name], headings = _common_units(group, units, origin), group | headings
    long.index = pd.Index([f"{n} ({headings[label]})" for n in kept.index for label in labels])
    shown = listing((headings[label] for label in labels), most=3)
    log.info("%s: each cell under %s counts as a row of %s.", origin, shown, listing(made))
    return long, made


def _holds_years(cells: pd.Series) -> bool:
    present = cells[~is_missing(cells)].astype(str)
    return role_of(str(cells.name)) == "year" or bool(present.str.fullmatch(r"\d{4}").all())


def _words(heading: str) -> list[tuple[str, str]]:
    """Each word or number of a heading, with what is left without it.

    >>> _words("tmaxJan (°C)"), _words("Févr."), _words("M01")
    ([('tmax', 'jan'), ('jan', 'tmax')], [('fevr', '')], [('m', '01'), ('01', 'm')])
    """
    text = plain(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", split_units(heading)[0]))
    return [
        (word[0], plain(f"{text[: word.start()]} {text[word.end() :]}"))
        for word in re.finditer(r"[a-z]+|\d+", text)
    ]


def _named(headings: pd.Index, origin: str) -> _Groups:
    found = defaultdict(list)
    for heading in headings:
        months = [(_MONTH_OF[word], rest) for word, rest in _words(heading) if word in _MONTH_OF]
        if len(months) == 1:  # Jan–Mar is a season
            month, rest = months[0]
            found["" if rest.lstrip("0") == str(month) else rest].append((month, heading))
    groups = {}
    for stem, pairs in found.items():
        if len(pairs) >= 3:
            _check_one_year(pairs, origin)
            groups[stem] = {f"{month:02}": heading for month, heading in pairs}
    return groups


def _numbered(headings: pd.Index, origin: str) -> _Groups:
    """Numbers are months only if they are all twelve, and no more."""
    found = defaultdict(list)
    for heading in headings:
        for word, rest in _words(heading):
            if word.isdecimal():
                found[rest].append((int(word), heading))
    groups = {}
    for stem, pairs in found.items():
        is_twelve = sorted(month for month, _ in pairs) == list(range(1, 13))
        if is_twelve and role_of(stem) not in ("level", "day", "hour", "station"):
            _check_one_year(pairs, origin)
            groups[stem] = {f"{month:02}": heading for month, heading in pairs}
            log.warning("%s: taking %s to %s as months.", origin, pairs[0][1], pairs[-1][1])
    return groups


def _dated(headings: pd.Index) -> _Groups:
    """Headings such as 2020-01 and Jan 2020, and R's X2020.01."""
    dates = {}
    for heading in headings:
        text = re.sub(r"^X(?=\d)", "", split_units(heading)[0])
        text = re.sub(r"^(\d{4})[._M](\d\d)$", r"\1-\2", text).replace("_", " ")
        text = re.sub(r"^(\d{4})\.(\d\d)\.(\d\d)$", r"\1-\2-\3", text)
        if re.fullmatch(DATE_LIKE, text):
            dates[text] = heading
    return {"": dates} if len(dates) > 1 else {}


def _check_one_year(pairs: list[tuple[int, str]], origin: str) -> None:
    months = [month for month, _ in pairs]
    first, last = pairs[0][1], pairs[-1][1]
    if len(set(months)) < len(months):
        twice = [heading for month, heading in pairs if months.count(month) > 1]
        raise InputError(f"{origin}: {listing(twice)} are the same month. Keep one.")
    if (np.diff(months) < 0).sum() == 1 and months[-1] < months[0]:
        raise InputError(
            f"{origin}: its months run from {first} to {last}, so a row may span two years. Give "
            "each row one calendar year, from January on."
        )
    if absent := [name for month, name in enumerate(MONTH_NAMES, 1) if month not in months]:
        log.warning("%s: no column beside %s is known as %s.", origin, first, listing(absent))


def _common_units(group: dict[str, str], units: Mapping[str, str], origin: str) -> str:
    named = sorted({units[heading] for heading in group.values()} - {""})
    if len(named) > 1:
        raise InputError(f"{origin}: its months are in {listing(named)}. Give all in one unit.")
    return "".join(named)
