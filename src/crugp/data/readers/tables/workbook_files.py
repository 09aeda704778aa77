"""What calamine, which reads workbooks, does not tell: their size in memory, and their date system.

calamine is written in Rust, and aborts the whole process if memory runs out. A small .xlsx file
can need gigabytes, so its XML is measured before calamine sees it.
"""

import re
import zipfile
from collections.abc import Iterable
from functools import cache

from crugp.data import limits
from crugp.data.fetch.unpack import File, check_zip, reporting_damage

_TRIM_THE_SHEET = "Delete what lies outside the table, or save it as CSV."

# The opening tag of a row or a cell. Its position, as r="7" or r="B7", is optional.
_ROW_OR_CELL = re.compile(
    rb"""<(?:\w+:)?(?P<tag>row|c)(?=[\s/>])
    (?:[^<>]*?\sr\s*=\s*["'](?P<column>[A-Za-z]*)(?P<row>\d+))?+
    (?P<rest>[^<>]*)>""",
    re.VERBOSE,
)
_SHARED_STRING = re.compile(rb"<(?:\w+:)?si[\s/>]")
# A cell that holds the number of a shared string, perhaps after the two tags of a formula.
_SHARED_STRING_CELL = re.compile(
    rb"""t\s*=\s*["']s["'][^<>]*>
    (?:[^<]*<[^<>]*>){0,2}?
    [^<]*<(?:\w+:)?v(?:\s[^<>]*)?>\s*0*(\d{1,9})""",
    re.VERBOSE,
)

_XLSX_1904 = re.compile(rb"""<(?:\w+:)?workbookPr\s[^<>]*?\bdate1904\s*=\s*["'](1|true)["']""")
# In an .xls file: the record Date1904 set to 1, then the head of CalcPrecision, which follows it.
_XLS_1904 = bytes.fromhex("2200 0200 0100 0e00 0200")


def check_size(file: File) -> None:
    """Stop at a workbook that is over the limits on disk, or, if it is an .xlsx, once loaded."""
    what = f"{file.origin}: size in bytes"
    limits.check(file.path.stat().st_size, limits.TEXT_BYTES, what, _TRIM_THE_SHEET)
    if not zipfile.is_zipfile(file.path):
        return
    check_zip(file, limits.TEXT_BYTES)
    with reporting_damage(file.origin), zipfile.ZipFile(file.path) as archive:
        string_sizes = _shared_string_sizes(archive)
        text_size = 0
        for member in archive.infolist():
            xml = archive.read(member)
            if b"sheetData" in xml:
                text_size += _size_of_shared_text(xml, string_sizes)
                _check_text_size(text_size, file.origin)
                _check_rectangle(xml, file.origin)


def check_text(rows: Iterable[Iterable[object]], origin: str) -> None:
    """Stop as soon as the text in a loaded sheet's cells adds up to more than the limit."""
    size = 0
    for row in rows:
        size += sum(len(cell) for cell in row if isinstance(cell, str))
        _check_text_size(size, origin)


def date_system(file: File) -> int:
    """Return the year from which a workbook counts its days: 1900, or 1904 as on old Macs."""
    if not zipfile.is_zipfile(file.path):
        return 1904 if _XLS_1904 in file.path.read_bytes() else 1900
    with reporting_damage(file.origin), zipfile.ZipFile(file.path) as archive:
        return 1904 if _XLSX_1904.search(archive.read("xl/workbook.xml")) else 1900


def _check_text_size(size: int, origin: str) -> None:
    mend = "Delete the long text that many cells repeat."
    limits.check(size, limits.TEXT_BYTES, f"{origin}: bytes of text in its cells", mend)


def _shared_string_sizes(archive: zipfile.ZipFile) -> list[int]:
    """Return the bytes, with their markup, of the texts that a workbook stores once each."""
    for name in archive.namelist():
        if name.lower().endswith("sharedstrings.xml"):
            _, *strings = _SHARED_STRING.split(archive.read(name))
            return [len(string) for string in strings]
    return []


def _size_of_shared_text(xml: bytes, string_sizes: list[int]) -> int:
    """Return the bytes that a sheet's shared strings take once every cell has its own copy."""
    numbers = (int(cell[1]) for cell in _SHARED_STRING_CELL.finditer(xml))
    return sum(string_sizes[number] for number in numbers if number < len(string_sizes))


def _check_rectangle(xml: bytes, origin: str) -> None:
    """Stop at a sheet whose filled cells lie too far apart, as calamine holds all between them.

    A row or a cell that gives no position follows the one before it.
    """
    row = column = height = width = 0
    for match in _ROW_OR_CELL.finditer(xml):
        tag, letters, digits, rest = match.groups()
        if tag == b"row":
            row = int(digits[:12]) if digits else row + 1
            column = 0
            continue
        column = _column_number(letters[:6]) if letters else column + 1
        cell_row = int(digits[:12]) if digits else row
        is_filled = not rest.endswith(b"/")
        if is_filled and (cell_row > height or column > width):
            height = max(height, cell_row)
            width = max(width, column)
            what = f"{origin}: cells in a sheet"
            limits.check(height * width, limits.CELLS, what, _TRIM_THE_SHEET)


@cache
def _column_number(letters: bytes) -> int:
    """Return the number of a column, counted from 1.

    >>> _column_number(b"A"), _column_number(b"aa"), _column_number(b"XFD")
    (1, 27, 16384)
    """
    number = 0
    for letter in letters.upper():
        number = 26 * number + letter - ord("A") + 1
    return number
