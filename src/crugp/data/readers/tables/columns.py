"""What a table's column is for, judged by its heading."""

import re
import unicodedata
from collections.abc import Iterable

import pandas as pd

_DEGREES = r"(_?(deg|degrees?|dd|dec|decimal|wgs84))*"
_LON = "lon|long|lng|longitud|longitude|longitudine|lange|laenge|langengrad"
_LAT = "lat|latitud|latitude|latitudine|breite|breitengrad"
_PLANE = r"((utm\d*|point|coord|proj)_?)?"
_ON_PLANE = r"(_?(utm\d*|coord|coordinate|proj))?(_(m|km|ft))?"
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


def split_units(heading: str) -> tuple[str, str]:
    """
    >>> split_units("Temperature (°C)"), split_units("tas")
    (('Temperature', '°C'), ('tas', ''))
    """
    match = _BRACKETS.search(heading)
    return (heading[: match.start()], match[1].strip()) if match else (heading, "")


def role_of(heading: str) -> str | None:
    """
    >>> role_of("LATITUDE (°N)"), role_of("Station ID"), role_of("anomaly")
    ('lat', 'station', None)
    """
    words = plain(split_units(heading)[0])
    if not words and any(letter.isalpha() for letter in heading):
        return None
    return next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, words)), None)


def roles_in(cells: pd.DataFrame) -> dict[str, str | None]:
    """Some headings name a part of a date in one table and a measurement in another."""
    roles = {name: role_of(name) for name in cells}
    for name in roles:
        word = split_units(name)[0].lower()
        if word in ("mm", "dd") and "year" not in roles.values():
            roles[name] = None
        if (
            word == "t"
            and not cells[name].astype(str).str.match(r"\d{4}|\d\d?[-/.]\d\d?[-/.]\d").all()
        ):
            roles[name] = None
    return roles


def is_header(cells: Iterable[str]) -> bool:
    roles = {role_of(cell) for cell in cells if len(cell) < 60}
    return {"lon", "lat"} <= roles or {"x", "y"} <= roles


def counts_backwards(heading: str) -> bool:
    """Whether a coordinate's heading says degrees west or south."""
    words = plain(heading)
    is_signed = re.search(r"(^|_)(e|east|n|north|negative)(_|$)", words)
    return not is_signed and bool(re.search(r"(_|degrees)(w|west|s|south)$", words))


def plain(text: str) -> str:
    letters = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    return re.sub(r"[^a-z0-9]+", "_", letters.lower()).strip("_")
