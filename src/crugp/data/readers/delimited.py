"""Split a CSV, TSV or similar file into cells of text, indexed by line number."""

import csv
import io
import logging
import re
from collections.abc import Iterator
from itertools import islice

import pandas as pd

from crugp.data import limits
from crugp.data.readers.columns import is_header
from crugp.data.unpack import File
from crugp.errors import InputError
from crugp.text import read_text

log = logging.getLogger(__name__)

_DELIMITERS = ("\t", ";", ",", "|", " ")
_MOST_TITLE_LINES = 500


def read_cells(file: File) -> pd.DataFrame:
    what = f"{file.origin}: size in bytes"
    limits.check(file.path.stat().st_size, limits.TEXT_BYTES, what, "Save it as NetCDF.")
    text = read_text(file.path)
    header_line, delimiter, header = _find_header(text, file.origin)
    if header_line > 1:
        log.info("%s: the header is on line %d.", file.origin, header_line)

    lines, rows, short, width = [], [], [], len(header)
    for line, row in _rows(text, header_line, delimiter, file.origin):
        if not "".join(row).strip() or row[0].startswith("#"):
            continue
        if len(row) > width:
            if "".join(row[width:]).strip():
                raise InputError(
                    f"{file.origin}, line {line}: {len(row)} cells under a header of {width}. "
                    f"Put quotes round cells that hold {delimiter!r}."
                )
            del row[width:]
        elif len(row) < width:
            short.append(line)
            row += [""] * (width - len(row))
        lines.append(line)
        rows.append(row)
    # A footnote has words in its first cell and nothing in the others.
    while rows and not "".join(rows[-1][1:]).strip() and re.search(r"[^\W\d]{3}", rows[-1][0]):
        rows.pop()
        log.info("%s: line %d is taken as a note.", file.origin, lines.pop())
    if short and lines and short[0] <= lines[-1]:
        if delimiter == " ":
            raise InputError(
                f"{file.origin}, line {short[0]}: fewer cells than the header has. Write NA for "
                "a missing value, or separate the cells with commas."
            )
        log.warning(
            "%s, line %d: the row is short; its last cells are taken as missing.",
            file.origin,
            short[0],
        )

    cells = pd.DataFrame(rows, lines, range(width), dtype=str).apply(lambda c: c.str.strip())
    cells = cells[~(cells == header).all(axis=1)]  # files joined end to end repeat the header
    cells.columns = pd.Index(header)
    return cells


def _split(lines: Iterator[str], delimiter: str) -> "csv._reader":
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _find_header(text: str, origin: str) -> tuple[int, str, list[str]]:
    """The line that names the coordinates. A title can name them too, but has no rows like it."""
    lines = [line[:100_000] for line in islice(io.StringIO(text), _MOST_TITLE_LINES)]
    found = []
    for number, line in enumerate(lines, start=1):
        for delimiter in _DELIMITERS:
            cells = [
                cell.strip() for cell in next(_split(iter([line.lstrip("# ")]), delimiter), [])
            ]
            if is_header(cells) and not (delimiter == " " and re.search("[,;]", line)):
                while not cells[-1]:
                    cells.pop()
                found.append((number, delimiter, cells))
                break
        else:
            if (
                found
                and len(re.findall(r"\d[\d.]*", line)) > 1
                and not line.startswith("#")
                and found[-1][1] != " "
            ):
                break
    if found:
        last = found[-1]
        return next(header for header in found if header[1:] == last[1:])
    first = next((line.strip() for line in lines if line.strip()), "")
    raise InputError(
        f"{origin} is not NetCDF, and no line of it names longitude and latitude columns (it "
        f"starts {first[:60]!r}). Give a table a header such as lon,lat,value."
    )


def _rows(
    text: str, header_line: int, delimiter: str, origin: str
) -> Iterator[tuple[int, list[str]]]:
    reader = _split(islice(io.StringIO(text), header_line, None), delimiter)
    line = header_line + 1
    try:
        for row in reader:
            if header_line + reader.line_num > line and any(
                cell.count(delimiter) > 1
                and re.search(rf"\n.*\d{re.escape(delimiter)}\s*-?\d", cell)
                for cell in row
            ):
                raise csv.Error
            yield line, row
            line = header_line + reader.line_num + 1
    except csv.Error:
        raise InputError(f"{origin}, line {line}: a quote is never closed. Close it.") from None
