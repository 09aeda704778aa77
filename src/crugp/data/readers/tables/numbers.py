"""Read a column of numbers, with a decimal point or a decimal comma."""

import logging

import numpy as np
import pandas as pd

from crugp.data.space.places import Floats
from crugp.errors import InputError

log = logging.getLogger(__name__)

_MISSING = (
    "", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "-nan", "nat", "null", "none", "nil",
    "missing", "m", "mm", "nd", "-", "--", "---", "–", "—", ".", "?", "*", "**", "***", "****",
    "*****", "//", "///", "////", "/////", "\\n",
)  # fmt: skip
_TRACE = ("t", "tr", "trace")
# Degrees, then perhaps minutes and seconds, with their marks or with colons, dashes or spaces.
_ANGLE = (
    r"([-+]?)\s*([\d.]+)\s*[°º˚D]?"
    r"(?:(?<![\d.])\s*|\s*[-:]\s*)?(?:(?<![\d.])([\d.]+)\s*['′’M]?)?"
    r"""(?:\s*[-:]\s*|\s*)(?:(?<![\d.])([\d.]+)\s*(?:["″”]|''|′′|’’)?)?"""
)


def is_missing(cells: pd.Series) -> pd.Series:
    return cells.isna() | cells.astype(str).str.lower().isin(_MISSING)


def is_trace(cells: pd.Series) -> pd.Series:
    return cells.astype(str).str.lower().isin(_TRACE)


def is_numeric(cells: pd.Series) -> bool:
    """Whether the column is meant as numbers, though a cell or two may be wrong."""
    if pd.api.types.is_numeric_dtype(cells):
        return not pd.api.types.is_bool_dtype(cells)
    present = cells[~is_missing(cells)].head(10_000).astype(str)
    present = present[~is_trace(present)]
    return bool(
        present.str.fullmatch(r"[-+−–]?[\d.,'’ \xa0\u202f]+([eEdD][-+]?\d+)?").mean() >= 0.5
    )


def decimal_mark(*coordinates: pd.Series) -> str | None:
    """The table's mark, as its coordinates show it, unless they are metres with thousands."""
    texts = [cells.astype(str) for cells in coordinates]
    for mark in ",.":
        if any(text.str.contains(mark, regex=False).any() for text in texts):
            is_grouped = any(
                text.head(1000).str.contains(r"[.,]\d{3}[.,]\d").any() for text in texts
            )
            return None if is_grouped else mark
    return None


def parse_numbers(cells: pd.Series, mark: str | None, origin: str) -> Floats:
    """NaN for a missing value; an error that names the line for anything else unreadable."""
    if pd.api.types.is_numeric_dtype(cells):
        return cells.to_numpy(float, na_value=np.nan, copy=True)
    text = cells.astype(str).mask(is_missing(cells), "nan")
    if text.str.contains(r"[^-+.\dena]").any() or mark == ",":
        text = text.str.replace("[−–]", "-", regex=True)
        text = text.str.replace(r"(\d)[dD]([-+]?\d)", r"\1e\2", regex=True)
        text = text.str.replace("(?<=\\d)[ '’\xa0\u202f](?=\\d{3})", "", regex=True)
        text = _with_decimal_point(text, mark, cells, origin)
    try:
        return text.to_numpy(object).astype(float)
    except ValueError:
        is_bad = pd.to_numeric(text, errors="coerce").isna() & (text != "nan")
        raise cell_error(cells, is_bad, origin, "is not a number. Mend it, or write NA") from None


def parse_degrees(cells: pd.Series, signs: str, origin: str) -> Floats:
    """Also takes 45.5°N, 45°30'N and +45:30:00. `signs` is the positive and the negative letter."""
    if pd.api.types.is_numeric_dtype(cells):
        return parse_numbers(cells, None, origin)
    text = cells.astype(str).str.replace(",", ".").str.replace("[−–]", "-", regex=True)
    if (
        not text[~is_missing(cells)]
        .str.contains(rf"(?i)[°º˚:]|^[{signs}]|[{signs}]$|\d[ d]+\d")
        .any()
    ):
        return parse_numbers(text, ".", origin)
    text = text.str.upper().str.replace(r"(M\s*[\d.]+)S", r"\1", regex=True)  # seconds, not south
    parts = text.str.extract(rf"^([{signs}]?)\s*{_ANGLE}\s*([{signs}]?)$")
    is_bad = parts[2].isna() & ~is_missing(cells)
    if is_bad.any():
        raise cell_error(cells, is_bad, origin, "is not in degrees. Write it as -12.5")
    degrees, minutes, seconds = (
        parse_numbers(parts[n].rename(cells.name), ".", origin) for n in (2, 3, 4)
    )
    is_bad = (np.fmax(minutes, seconds) > 60) | (~np.isnan(minutes) & (degrees % 1 > 0))
    if is_bad.any():
        raise cell_error(cells, is_bad, origin, "is not degrees and minutes. Write it as -12.5")
    is_negative = (parts[1] == "-") | (parts[0] == signs[1]) | (parts[5] == signs[1])
    size = degrees + np.nan_to_num(minutes) / 60 + np.nan_to_num(seconds) / 3600
    return np.where(is_negative, -size, size)


def cell_error(
    cells: pd.Series, is_bad: "pd.Series | np.ndarray", origin: str, fault: str
) -> InputError:
    first = int(np.argmax(is_bad))
    line, cell = cells.index[first], str(cells.iloc[first])
    return InputError(f"{origin}, line {line}: {cell!r} under {cells.name} {fault}.")


def _with_decimal_point(
    text: pd.Series, mark: str | None, cells: pd.Series, origin: str
) -> pd.Series:
    def could_group(sign: str) -> pd.Series:
        other = "." if sign == "," else ","
        return text.str.fullmatch(rf"[-+]?[1-9]\d{{0,2}}([{sign}]\d{{3}})+([{other}]\d*)?")

    has = {sign: text.str.contains(sign, regex=False) for sign in ",."}
    proven = {sign for sign in ",." if (has[sign] & ~could_group(sign)).any()}
    if len(proven) == 2:  # typed by several hands, with no thousands
        return text.str.replace(",", ".")
    if proven:
        mark = proven.pop()
    else:
        # Every mark in the column could be either, so it must be the one the coordinates use.
        doubtful = has["."] if mark == "," else has[","]
        if doubtful.any():
            raise cell_error(
                cells,
                doubtful,
                origin,
                "is ambiguous. Write numbers with a decimal point and no thousands mark",
            )
    if mark == ",":
        return text.str.replace(".", "").str.replace(",", ".")
    return text.str.replace(",", "")


def parse_values(cells: pd.Series, mark: str | None, origin: str, is_amount: bool) -> Floats:
    """Numbers, of which amounts such as rain may be marked T for a trace and M for missing."""
    if pd.api.types.is_numeric_dtype(cells):
        return parse_numbers(cells, mark, origin)
    traces = is_trace(cells).to_numpy()
    values = parse_numbers(cells.mask(traces, ""), mark, origin)
    if traces.any():
        if not is_amount and not (values == 0).any():
            raise cell_error(cells, traces, origin, "is not a number. Mend it, or write NA")
        values[traces] = 0
        log.warning(
            "%s: %d cells of %s mark a trace, taken as 0.", origin, traces.sum(), cells.name
        )
    if marked := cells.isin(("M", "m", "MM")).sum():
        log.info("%s: %d cells of %s are M, taken as missing.", origin, marked, cells.name)
    return values
