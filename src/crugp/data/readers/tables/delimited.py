"""Split a CSV, TSV or similar file into cells of text, indexed by line number."""

import csv
import io
import logging
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

import pandas as pd

from crugp.data import limits
from crugp.data.fetch.unpack import File
from crugp.data.field import listing
from crugp.data.readers.tables.columns import is_header
from crugp.errors import InputError
from crugp.text import preview, read_text

log = logging.getLogger(__name__)

_DELIMITERS = ("\t", ";", ",", "|", " ")
_FULL_WIDTH = str.maketrans("０１２３４５６７８９．＋－", "0123456789.+-")
_MOST_TITLE_LINES = 500


def read_cells(file: File) -> pd.DataFrame:
    what = f"{file.origin}: size in bytes"
    limits.check(file.path.stat().st_size, limits.TEXT_BYTES, what, "Save it as NetCDF.")
    return split_cells(read_text(file.path), file.origin)


def split_cells(text: str, origin: str, is_aligned: bool = False) -> pd.DataFrame:
    """`is_aligned` says that no cell can have slipped, so those beside the table are notes."""
    if not text.isascii():
        text = text.translate(_FULL_WIDTH)
    header_line, delimiter, header = _find_header(text, origin)
    if header_line > 1:
        log.info("%s: the header is on line %d.", origin, header_line)

    lines, rows, short, comments, width = [], [], [], [], len(header)
    for line, row in _rows(text, header_line, delimiter, width, origin):
        if not "".join(row).strip():
            continue
        if _is_comment(row, width):
            comments.append(line)
            continue
        if len(row) > width:
            if "".join(row[width:]).strip() and not is_aligned:
                raise InputError(
                    f"{origin}, line {line}: {len(row)} cells under a header of {width}. "
                    f"Put quotes round cells that hold {delimiter!r}."
                )
            del row[width:]
        elif len(row) < width:
            short.append(line)
            row += [""] * (width - len(row))
        lines.append(line)
        rows.append(tuple(row))  # the garbage collector soon stops visiting tuples
    if comments:
        log.info("%s: skipping the comments on line %s.", origin, listing(comments, most=6))
    while rows and _is_footer(rows[-1]):
        rows.pop()
        log.info("%s: line %d is taken as a footer.", origin, lines.pop())
    if short and lines and short[0] <= lines[-1]:
        if delimiter == " ":
            raise InputError(
                f"{origin}, line {short[0]}: fewer cells than the header has. Write NA for "
                "a missing value, or separate the cells with commas."
            )
        log.warning(
            "%s, line %d: the row is short; its last cells are taken as missing.",
            origin,
            short[0],
        )

    cells = pd.DataFrame(rows, lines, range(width), dtype=str).apply(lambda c: c.str.strip())
    cells = cells[~(cells == header).all(axis=1)]  # files joined end to end repeat the header
    cells.columns = pd.Index(header)
    return cells


def has_header(file: File) -> bool:
    with file.path.open("rb") as stream:
        return names_coordinates(preview(stream.read(2**16)))


def names_coordinates(text: str) -> bool:
    return any(map(_as_header, _first_lines(text)))


def _is_comment(row: list[str], width: int) -> bool:
    """A station called #12, or a spreadsheet's #DIV/0!, does not make a row a comment."""
    return row[0].startswith("#") and not (
        len(row) == width and re.fullmatch(r"#(\d+|N/A|[A-Z/0]+[!?])", row[0])
    )


def _is_footer(row: tuple[str, ...]) -> bool:
    """A footnote has words in its first cell and nothing in the others; a total says so."""
    if not "".join(row[1:]).strip():
        return bool(re.search(r"[^\W\d]{3}|```", row[0]))
    return bool(re.fullmatch(r"(?i)(grand )?(totals?|sum|mean|average):?", row[0].strip()))


def _split(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _cells_of(line: str, delimiter: str) -> list[str]:
    return [cell.strip() for cell in next(_split([line], delimiter), [])]


def _as_header(line: str) -> tuple[str, list[str]] | None:
    for delimiter in _DELIMITERS:
        cells = _cells_of(line.lstrip("# "), delimiter)
        if is_header(cells) and not (delimiter == " " and re.search("[,;]", line)):
            while not cells[-1]:
                cells.pop()
            return delimiter, cells
    return None


def _stands_under(headings: list[str], cells: list[str]) -> bool:
    pairs = zip(headings, cells, strict=False)
    return is_header(heading for heading, cell in pairs if re.match(r"\W*\d", cell))


def _first_lines(text: str) -> list[str]:
    return [line[:100_000] for line in text[: 2**22].split("\n")[:_MOST_TITLE_LINES]]


def _find_header(text: str, origin: str) -> tuple[int, str, list[str]]:
    """The line that names the coordinates. A title may too, but no numbers stand under it."""
    lines, found = _first_lines(text), None
    for number, line in enumerate(lines, start=1):
        if header := _as_header(line):
            found = number, *header
        elif found and not line.startswith("#"):
            start, own, headings = found
            if _stands_under(headings, _cells_of(line, own)):
                break
            # numpy.savetxt writes its header as it is given, whatever separates the rows.
            for other in _DELIMITERS if own == " " or len(_cells_of(line, own)) == 1 else ():
                cells = _cells_of(line, other)
                if len(cells) == len(headings) and _stands_under(headings, cells):
                    log.info("%s: %r separates the header, and %r the rows.", origin, own, other)
                    return start, other, headings
    if found:
        return found
    first = next((line.strip() for line in lines if line.strip()), "")
    raise InputError(
        f"{origin} is not NetCDF, and no line of it names longitude and latitude columns (it "
        f"starts {first[:60]!r}). Give a table a header such as lon,lat,value."
    )


def _rows(
    text: str, header_line: int, delimiter: str, width: int, origin: str
) -> Iterator[tuple[int, list[str]]]:
    reader = _split(islice(io.StringIO(text), header_line, None), delimiter)
    line = header_line + 1
    try:
        for row in reader:
            last_line = header_line + reader.line_num
            # A quoted cell may hold line breaks, but not whole rows.
            if last_line > line and any(
                cell.partition("\n")[2].count(delimiter) >= width - 1 for cell in row
            ):
                raise csv.Error
            yield line, row
            line = last_line + 1
    except csv.Error:
        raise InputError(f"{origin}, line {line}: a quote is never closed. Close it.") from None
