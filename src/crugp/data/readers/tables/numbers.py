"""Read a column of numbers, with a decimal point or a decimal comma."""

import logging

import numpy as np
import pandas as pd

from crugp.data.space.places import Floats
from crugp.errors import InputError

log = logging.getLogger(__name__)

# What stands for a missing value, and for a trace of rain or snow, in lower case.
_MISSING = (
    "", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "-nan", "nat", "null", "none", "nil",
    "missing", "m", "mm", "nd", "-", "--", "---", "–", "—", ".", "?", "*", "**", "***", "****",
    "*****", "//", "///", "////", "/////", "\\n",
)  # fmt: skip
_TRACE = ("t", "tr", "trace")

# Degrees, then perhaps minutes and seconds, with their marks or with colons, dashes or spaces.
_ANGLE = (
    r"(?P<sign>[-+]?)\s*(?P<degrees>[\d.]+)\s*[°º˚D]?"
    r"(?:(?<![\d.])\s*|\s*[-:]\s*)?(?:(?<![\d.])(?P<minutes>[\d.]+)\s*['′’M]?)?"
    r"""(?:\s*[-:]\s*|\s*)(?:(?<![\d.])(?P<seconds>[\d.]+)\s*(?:["″”]|''|′′|’’)?)?"""
)
_NUMBER_LIKE = r"[-+−–]?[\d.,'’ \xa0\u202f]+([eEdD][-+]?\d+)?"
_NOT_A_NUMBER = "is not a number. Mend it, or write NA"

# How many cells of a column show whether it is numeric, and whether it marks thousands. More
# would only slow a large table down.
_CELLS_FOR_KIND = 10_000
_CELLS_FOR_THOUSANDS = 1000


def is_missing(cells: pd.Series) -> pd.Series:
    """Say for each cell whether it is empty, or has a mark such as NA."""
    return cells.isna() | cells.astype(str).str.lower().isin(_MISSING)


def is_numeric(cells: pd.Series) -> bool:
    """Say whether a column is meant as numbers: at least half of its filled cells look so."""
    if pd.api.types.is_numeric_dtype(cells):
        return not pd.api.types.is_bool_dtype(cells)
    present = cells[~is_missing(cells)].head(_CELLS_FOR_KIND).astype(str)
    present = present[~_is_trace(present)]
    return bool(present.str.fullmatch(_NUMBER_LIKE).mean() >= 0.5)


def decimal_mark(*coordinates: pd.Series) -> str | None:
    """Return the decimal mark that a table's coordinates use, "," or ".".

    It is None if they have neither, or if they also mark thousands, as metres may.
    """
    texts = [cells.astype(str) for cells in coordinates]
    for text in texts:
        if text.head(_CELLS_FOR_THOUSANDS).str.contains(r"[.,]\d{3}[.,]\d").any():
            return None
    for mark in ",.":
        if any(text.str.contains(mark, regex=False).any() for text in texts):
            return mark
    return None


def parse_numbers(cells: pd.Series, mark: str | None, origin: str) -> Floats:
    """Return a column's numbers, with NaN for missing ones, or stop at the first that is neither.

    `mark` is the table's `decimal_mark`, which settles what the column itself leaves open.
    """
    if pd.api.types.is_numeric_dtype(cells):
        return cells.to_numpy(float, na_value=np.nan, copy=True)
    text = cells.astype(str).mask(is_missing(cells), "nan")
    # Most columns have only what Python reads as it stands: digits, signs, points, e and "nan".
    if text.str.contains(r"[^-+.\dena]").any() or mark == ",":
        text = text.str.replace("[−–]", "-", regex=True)
        text = text.str.replace(r"(\d)[dD]([-+]?\d)", r"\1e\2", regex=True)  # Fortran's 1.5D3
        text = text.str.replace("(?<=\\d)[ '’\xa0\u202f](?=\\d{3})", "", regex=True)  # 1'000
        text = _with_decimal_point(text, mark, cells, origin)
    try:
        return text.to_numpy(object).astype(float)
    except ValueError:
        is_bad = pd.to_numeric(text, errors="coerce").isna() & (text != "nan")
        raise cell_error(cells, is_bad, origin, _NOT_A_NUMBER) from None


def parse_values(cells: pd.Series, mark: str | None, origin: str, is_amount: bool) -> Floats:
    """Return a column of measurements as `parse_numbers` does, but with 0 for a T or "trace".

    A trace is taken only in an amount, such as rain, or in a column that has other zeros.
    """
    if pd.api.types.is_numeric_dtype(cells):
        return parse_numbers(cells, mark, origin)
    is_trace = _is_trace(cells).to_numpy()
    values = parse_numbers(cells.mask(is_trace, ""), mark, origin)
    if is_trace.any():
        if not is_amount and not (values == 0).any():
            raise cell_error(cells, is_trace, origin, _NOT_A_NUMBER)
        values[is_trace] = 0
        log.warning(
            "%s: %d cells of %s mark a trace, taken as 0.", origin, is_trace.sum(), cells.name
        )
    if marked := cells.isin(("M", "m", "MM")).sum():
        log.info("%s: %d cells of %s are M, taken as missing.", origin, marked, cells.name)
    return values


def parse_degrees(cells: pd.Series, signs: str, origin: str) -> Floats:
    """Return a column of angles in degrees, written as 45.5, 45.5°N, 45°30'N or +45:30:00.

    `signs` is the positive letter and then the negative one: "EW" or "NS".
    """
    if pd.api.types.is_numeric_dtype(cells):
        return parse_numbers(cells, None, origin)
    text = cells.astype(str).str.replace(",", ".").str.replace("[−–]", "-", regex=True)
    more_than_a_number = rf"(?i)[°º˚:]|^[{signs}]|[{signs}]$|\d[ d]+\d"
    if not text[~is_missing(cells)].str.contains(more_than_a_number).any():
        return parse_numbers(text, ".", origin)

    text = text.str.upper().str.replace(r"(M\s*[\d.]+)S", r"\1", regex=True)  # seconds, not south
    parts = text.str.extract(rf"^(?P<before>[{signs}]?)\s*{_ANGLE}\s*(?P<after>[{signs}]?)$")
    is_bad = parts["degrees"].isna() & ~is_missing(cells)
    if is_bad.any():
        raise cell_error(cells, is_bad, origin, "is not in degrees. Write it as -12.5")
    degrees, minutes, seconds = (
        parse_numbers(parts[part].rename(cells.name), ".", origin)
        for part in ("degrees", "minutes", "seconds")
    )
    has_fraction_and_minutes = ~np.isnan(minutes) & (degrees % 1 > 0)
    is_bad = (np.fmax(minutes, seconds) > 60) | has_fraction_and_minutes
    if is_bad.any():
        raise cell_error(cells, is_bad, origin, "is not degrees and minutes. Write it as -12.5")
    has_negative_letter = (parts["before"] == signs[1]) | (parts["after"] == signs[1])
    is_negative = (parts["sign"] == "-") | has_negative_letter
    size = degrees + np.nan_to_num(minutes) / 60 + np.nan_to_num(seconds) / 3600
    return np.where(is_negative, -size, size)


def cell_error(
    cells: pd.Series, is_bad: "pd.Series | np.ndarray", origin: str, fault: str
) -> InputError:
    """Return an error that quotes a column's first bad cell and its line, and ends in `fault`."""
    first = int(np.argmax(is_bad))
    line = cells.index[first]
    cell = str(cells.iloc[first])
    return InputError(f"{origin}, line {line}: {cell!r} under {cells.name} {fault}.")


def _is_trace(cells: pd.Series) -> pd.Series:
    return cells.astype(str).str.lower().isin(_TRACE)


def _with_decimal_point(
    text: pd.Series, mark: str | None, cells: pd.Series, origin: str
) -> pd.Series:
    """Return the numbers in `text` with a decimal point, and without marks of thousands.

    A sign is proven to be the decimal mark by a cell in which it cannot group thousands, as the
    comma in 1,5. `cells` is the column as it was written, to quote.
    """

    def could_group(sign: str) -> pd.Series:
        other = "." if sign == "," else ","
        return text.str.fullmatch(rf"[-+]?[1-9]\d{{0,2}}([{sign}]\d{{3}})+([{other}]\d*)?")

    has_sign = {sign: text.str.contains(sign, regex=False) for sign in ",."}
    proven = {sign for sign in ",." if (has_sign[sign] & ~could_group(sign)).any()}
    if len(proven) == 2:  # typed by several hands, with no thousands
        return text.str.replace(",", ".")
    if proven:
        mark = proven.pop()
    else:
        # Every mark in the column could be either, so it must be the one the coordinates use.
        is_doubtful = has_sign["."] if mark == "," else has_sign[","]
        if is_doubtful.any():
            fault = "is ambiguous. Write numbers with a decimal point and no thousands mark"
            raise cell_error(cells, is_doubtful, origin, fault)
    if mark == ",":
        return text.str.replace(".", "").str.replace(",", ".")
    return text.str.replace(",", "")
