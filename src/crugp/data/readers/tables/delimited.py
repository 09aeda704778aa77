"""Split a CSV, TSV or similar file into cells of text, indexed by line number."""

import csv
import io
import logging
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any, NamedTuple

import pandas as pd

from crugp.data import limits
from crugp.data.fetch.unpack import File
from crugp.data.field import listing
from crugp.data.readers.tables.columns import is_header
from crugp.errors import InputError
from crugp.text import preview, read_text

log = logging.getLogger(__name__)

# Tried in this order, so that those which also occur inside cells come last.
_DELIMITERS = ("\t", ";", ",", "|", " ")
_FULL_WIDTH = str.maketrans("０１２３４５６７８９．＋－", "0123456789.+-")

# The header is looked for this far into a file: past a long preamble, but not through all of a
# large file that has none.
_MOST_TITLE_LINES = 500
_MOST_TITLE_CHARACTERS = 2**22

# A line is cut here in that search, below the 131,072 characters that `csv` allows in a cell.
_LONGEST_HEADER = 100_000

# How much is read of a file that may be only a note beside the data.
_PREVIEW_BYTES = 2**16


class _TableHeader(NamedTuple):
    """A table's headings, their line counted from 1, and what separates the cells under them."""

    line: int
    delimiter: str
    headings: list[str]


def read_cells(file: File) -> pd.DataFrame:
    """Read a text file, and return its table as `split_cells` does."""
    what = f"{file.origin}: size in bytes"
    limits.check(file.path.stat().st_size, limits.TEXT_BYTES, what, "Save it as NetCDF.")
    return split_cells(read_text(file.path), file.origin)


def split_cells(text: str, origin: str, is_aligned: bool = False) -> pd.DataFrame:
    """Return the table in `text` as strings, with its headings as columns and lines as index.

    Titles, comments, empty rows and footers are left out. `is_aligned` says that no cell can have
    slipped into the next column, as in a spreadsheet, so cells beyond the header are only notes.
    """
    if not text.isascii():
        text = text.translate(_FULL_WIDTH)
    header = _find_header(text, origin)
    if header.line > 1:
        log.info("%s: the header is on line %d.", origin, header.line)
    lines, rows = _body(text, header, is_aligned, origin)
    cells = pd.DataFrame(rows, index=lines, columns=range(len(header.headings)), dtype=str)
    cells = cells.apply(lambda column: column.str.strip())
    repeats_header = (cells == header.headings).all(axis=1)  # as in files joined end to end
    cells = cells[~repeats_header]
    cells.columns = pd.Index(header.headings)
    return cells


def has_header(file: File) -> bool:
    """Say whether a text file starts as a table of points does."""
    with file.path.open("rb") as stream:
        return names_coordinates(preview(stream.read(_PREVIEW_BYTES)))


def names_coordinates(text: str) -> bool:
    """Say whether one of the first lines of `text` heads two columns as coordinates."""
    return any(map(_as_header, _first_lines(text)))


def _body(
    text: str, header: _TableHeader, is_aligned: bool, origin: str
) -> tuple[list[int], list[tuple[str, ...]]]:
    """Return the line numbers of the rows of data, and those rows, each as wide as the header."""
    width = len(header.headings)
    lines = []
    rows = []
    short_lines = []
    comment_lines = []
    for line, row in _numbered_rows(text, header, origin):
        if not "".join(row).strip():
            continue
        if _is_comment(row, width):
            comment_lines.append(line)
            continue
        if len(row) > width:
            if "".join(row[width:]).strip() and not is_aligned:
                raise InputError(
                    f"{origin}, line {line}: {len(row)} cells under a header of {width}. "
                    f"Put quotes round cells that hold {header.delimiter!r}."
                )
            del row[width:]
        elif len(row) < width:
            short_lines.append(line)
            row += [""] * (width - len(row))
        lines.append(line)
        rows.append(tuple(row))  # the garbage collector soon stops visiting tuples

    if comment_lines:
        log.info("%s: skipping the comments on line %s.", origin, listing(comment_lines, most=6))
    while rows and _is_footer(rows[-1]):
        rows.pop()
        footer_line = lines.pop()
        log.info("%s: line %d is taken as a footer.", origin, footer_line)
    if short_lines and lines and short_lines[0] <= lines[-1]:
        _report_short_row(short_lines[0], header.delimiter, origin)
    return lines, rows


def _report_short_row(line: int, delimiter: str, origin: str) -> None:
    """Warn of a row with too few cells, or stop if spaces hide which of them is missing."""
    if delimiter == " ":
        raise InputError(
            f"{origin}, line {line}: fewer cells than the header has. Write NA for "
            "a missing value, or separate the cells with commas."
        )
    log.warning("%s, line %d: the row is short; its last cells are taken as missing.", origin, line)


def _numbered_rows(text: str, header: _TableHeader, origin: str) -> Iterator[tuple[int, list[str]]]:
    """Yield each row below the header, with the line that it starts on."""

    def holds_a_row(cell: str) -> bool:
        after_break = cell.partition("\n")[2]
        return after_break.count(header.delimiter) >= len(header.headings) - 1

    reader = _csv_reader(islice(io.StringIO(text), header.line, None), header.delimiter)
    line = header.line + 1
    try:
        for row in reader:
            last_line = header.line + reader.line_num
            # A quoted cell may hold line breaks, but not whole rows.
            if last_line > line and any(map(holds_a_row, row)):
                raise csv.Error
            yield line, row
            line = last_line + 1
    except csv.Error:
        raise InputError(f"{origin}, line {line}: a quote is never closed. Close it.") from None


def _is_comment(row: list[str], width: int) -> bool:
    """Say whether a row starts with #, other than as a station #12 or a spreadsheet's #DIV/0!."""
    if not row[0].startswith("#"):
        return False
    is_data = len(row) == width and re.fullmatch(r"#(\d+|N/A|[A-Z/0]+[!?])", row[0])
    return not is_data


def _is_footer(row: tuple[str, ...]) -> bool:
    """Say whether a row is a total, or a footnote: words in its first cell, and nothing else."""
    if not "".join(row[1:]).strip():
        return bool(re.search(r"[^\W\d]{3}|```", row[0]))
    return bool(re.fullmatch(r"(?i)(grand )?(totals?|sum|mean|average):?", row[0].strip()))


def _csv_reader(lines: Iterable[str], delimiter: str) -> Any:
    """Return a `csv.reader`, for which the delimiter " " means any run of spaces and tabs."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _cells_of(line: str, delimiter: str) -> list[str]:
    return [cell.strip() for cell in next(_csv_reader([line], delimiter), [])]


def _first_lines(text: str) -> list[str]:
    """Return the lines among which the header is looked for."""
    lines = text[:_MOST_TITLE_CHARACTERS].split("\n")
    return [line[:_LONGEST_HEADER] for line in lines[:_MOST_TITLE_LINES]]


def _find_header(text: str, origin: str) -> _TableHeader:
    """Find the line that names the coordinates. A title may too, but no numbers stand under it."""
    lines = _first_lines(text)
    found = None
    for number, line in enumerate(lines, start=1):
        if header := _as_header(line, number):
            found = header
        elif found and not line.startswith("#"):
            delimiter = _delimiter_of_row(line, found)
            if delimiter is None:
                continue
            if delimiter != found.delimiter:
                log.info(
                    "%s: %r separates the header, and %r the rows.",
                    origin,
                    found.delimiter,
                    delimiter,
                )
            return found._replace(delimiter=delimiter)
    if found:
        return found
    first = next((line.strip() for line in lines if line.strip()), "")
    raise InputError(
        f"{origin} is not NetCDF, and no line of it names longitude and latitude columns (it "
        f"starts {first[:60]!r}). Give a table a header such as lon,lat,value."
    )


def _as_header(line: str, number: int = 1) -> _TableHeader | None:
    """Return a line as a header, if some delimiter splits it into cells that name coordinates."""
    for delimiter in _DELIMITERS:
        cells = _cells_of(line.lstrip("# "), delimiter)
        is_prose = delimiter == " " and re.search("[,;]", line)
        if is_header(cells) and not is_prose:
            while not cells[-1]:
                cells.pop()
            return _TableHeader(number, delimiter, cells)
    return None


def _delimiter_of_row(line: str, header: _TableHeader) -> str | None:
    """Return the delimiter that makes a line a row of data under `header`, or None if none does."""
    cells = _cells_of(line, header.delimiter)
    if _has_numbers_for_coordinates(header.headings, cells):
        return header.delimiter
    # numpy.savetxt writes its header as it is given, whatever separates the rows.
    if header.delimiter == " " or len(cells) == 1:
        for delimiter in _DELIMITERS:
            cells = _cells_of(line, delimiter)
            is_as_wide = len(cells) == len(header.headings)
            if is_as_wide and _has_numbers_for_coordinates(header.headings, cells):
                return delimiter
    return None


def _has_numbers_for_coordinates(headings: list[str], cells: list[str]) -> bool:
    pairs = zip(headings, cells, strict=False)
    return is_header(heading for heading, cell in pairs if re.match(r"\W*\d", cell))
