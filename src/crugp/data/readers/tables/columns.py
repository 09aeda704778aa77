"""What a table's column is for, judged by its heading."""

import re
import unicodedata
from collections.abc import Iterable

import pandas as pd

# The patterns match a whole heading, without its units, as `plain` spells it.
_DEGREES = r"(_?(deg|degrees?|dd|dec|decimal|wgs84))*"
_LON = "lon|long|lng|longitud|longitude|longitudine|lange|laenge|langengrad"
_LAT = "lat|latitud|latitude|latitudine|breite|breitengrad"
_PLANE = r"((utm\d*|point|coord|proj)_?)?"
_ON_PLANE = r"(_?(utm\d*|coord|coordinate|proj))?(_(m|km|ft))?"
# A heading has the first role that it matches. "x" and "y" are projected coordinates, "row" only
# numbers the rows, and "aside" is a fact about a row that is seldom the value to map.
_ROLES = {
    "lon": rf"(\w+_|decimal)?({_LON})s?{_DEGREES}(_?(e|east|w|west))?",
    "lat": rf"(\w+_|decimal)?({_LAT})s?{_DEGREES}(_?(n|north|s|south))?",
    "x": rf"{_PLANE}(x|eastings?|rechtswert|ostwert){_ON_PLANE}|utm_?e(ast)?|rlon",
    "y": rf"{_PLANE}(y|northings?|hochwert|nordwert){_ON_PLANE}|utm_?n(orth)?|rlat",
    "date": r"(\w+_)?(date|datum|fecha)(_?time|_utc)?|time_?stamp|(year|yr)_?(month|mon|mo)"
    r"|(yyyy|aaaa|jjjj)_?mm(_?(dd|jj|tt)(hh)?)?",
    "time": r"t|(valid_|obs_)?time(_utc)?|zeit|decimal_year",
    "year": r"years?|yr|yyyy|aaaa|jjjj|jaar|jahr|annee|ano|anno",
    "month": r"months?|mon|mo|mm|monat|maand|mese|mois|mes",
    "day": r"day|dy|dd|tag|jour|dia|doy",
    "hour": r"hour|hr|hh",
    "station": r"(stations?_?id|station|stn|sta|site|wmo|gauge|buoy|estacion|stazione)"
    r"_?(id|identifier|no|nr|num|number|code|name)?|s?id|name|code|num_poste|usaf|icao",
    "level": r"level|lev|plev|depth|member|realization|ensemble|element|variable|parameter",
    "observation_error": r"(\w+_)?(error|err|sd|std|stdev|se|sigma|uncertainty|unc)(_sd)?",
    "location_variance": r"(location|loc|position)_?var(iance)?(_km2)?",
    "counts": r"counts?|n|n_?(stations|obs)|stations",
    "row": r"|index|unnamed_\d+|row|no|sheet",
    "aside": r"elevation|elev|altitude|alt|height|(\w+_)?(flag|qc)",
}
_BRACKETS = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]]\s*$")

# A cell this long is a sentence of a title, not the heading of a coordinate.
_SENTENCE_LENGTH = 60


def split_units(heading: str) -> tuple[str, str]:
    """Return a heading's name, and the units in brackets at its end.

    >>> split_units("Temperature (°C)"), split_units("tas")
    (('Temperature', '°C'), ('tas', ''))
    """
    match = _BRACKETS.search(heading)
    return (heading[: match.start()], match[1].strip()) if match else (heading, "")


def role_of(heading: str) -> str | None:
    """Return the key of `_ROLES` that a heading matches, or None if it may name a measurement.

    >>> role_of("LATITUDE (°N)"), role_of("Station ID"), role_of("anomaly")
    ('lat', 'station', None)
    """
    words = plain(split_units(heading)[0])
    if not words and any(letter.isalpha() for letter in heading):
        return None  # it is in another script, and so not empty as a row number's heading is
    return next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, words)), None)


def roles_in(cells: pd.DataFrame) -> dict[str, str | None]:
    """Return the role of each column, with a second look at headings that have two meanings.

    "mm" and "dd" are the month and day only beside a year; alone they may be rain and the wind's
    direction. "t" is the time only if it holds dates; otherwise it may be a temperature.
    """
    roles = {name: role_of(name) for name in cells}
    for name in roles:
        word = split_units(name)[0].lower()
        if word in ("mm", "dd") and "year" not in roles.values():
            roles[name] = None
        if word == "t":
            is_date = cells[name].astype(str).str.match(r"\d{4}|\d\d?[-/.]\d\d?[-/.]\d")
            if not is_date.all():
                roles[name] = None
    return roles


def is_header(cells: Iterable[str]) -> bool:
    """Say whether the cells of a line name both coordinates."""
    roles = {role_of(cell) for cell in cells if len(cell) < _SENTENCE_LENGTH}
    return {"lon", "lat"} <= roles or {"x", "y"} <= roles


def counts_backwards(heading: str) -> bool:
    """Say whether a coordinate's heading means degrees west or south.

    >>> counts_backwards("lon (°W)"), counts_backwards("lon, negative west")
    (True, False)
    """
    words = plain(heading)
    is_signed = re.search(r"(^|_)(e|east|n|north|negative)(_|$)", words)
    return not is_signed and bool(re.search(r"(_|degrees)(w|west|s|south)$", words))


def plain(text: str) -> str:
    """Return text in lower-case ASCII, with underscores between its words.

    >>> plain("Länge (° Ost)")
    'lange_ost'
    """
    letters = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    return re.sub(r"[^a-z0-9]+", "_", letters.lower()).strip("_")
