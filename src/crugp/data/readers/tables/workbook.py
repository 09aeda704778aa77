"""Excel workbooks. A sheet is spelled out as text, so that every rule for tables holds for it."""

import csv
import io
import logging
import re
import zipfile
from collections.abc import Sequence
from datetime import date, datetime

import pandas as pd
import python_calamine as calamine

from crugp.config.data import DataSettings
from crugp.data import limits
from crugp.data.fetch.unpack import File, check_zip, reporting_damage
from crugp.data.field import find_name, listing
from crugp.data.readers.tables.delimited import names_coordinates, split_cells
from crugp.data.readers.tables.table import TableSource
from crugp.errors import InputError

log = logging.getLogger(__name__)

_FILLED_CELL = re.compile(rb"""<(?:\w+:)?c [^>]*?\br=["']([A-Za-z]+)(\d+)["'][^>]*(?<!/)>""")
_MEND = "Delete what lies outside the table, or save it as CSV."


def open_workbooks(files: Sequence[File], origin: str, settings: DataSettings) -> TableSource:
    # `select` speaks of the source. A holdout's sheet of that name might be the very same data.
    select = settings.select if origin == settings.source else None
    return TableSource.joined(
        {file.origin: _table(file, select) for file in files}, origin, settings
    )


def _table(file: File, select: dict[str, float | str] | None) -> pd.DataFrame:
    sheets = _sheets(file)
    tables = [name for name, text in sheets.items() if names_coordinates(text)]
    if not tables:
        raise InputError(
            f"{file.origin}: no sheet names longitude and latitude columns (it has: "
            f"{listing(sheets)}). Give the table a header such as lon, lat, value."
        )
    key = find_name("sheet", select or {})
    name = tables[0] if len(tables) == 1 else None
    if select and key:
        name = find_name(listing([select[key]]), tables)
    if name is None:
        mend = "Save the one meant as a file of its own"
        mend = mend if select is None else f"Choose one with `select`, as sheet={tables[0]}"
        raise InputError(f"{file.origin} has tables on the sheets {listing(tables)}. {mend}.")
    if len(sheets) > 1:
        log.info("%s: reading the sheet %s, of %s.", file.origin, name, listing(sheets))
    cells = split_cells(sheets[name], file.origin, is_aligned=True)
    return cells.assign(sheet=name) if key else cells


def _sheets(file: File) -> dict[str, str]:
    """Each visible sheet, with tabs between its cells and a line for each row."""
    size = file.path.stat().st_size
    limits.check(size, limits.TEXT_BYTES, f"{file.origin}: size in bytes", _MEND)
    if zipfile.is_zipfile(file.path):
        _check_size(file)
    try:
        # Given a path, calamine would go by its suffix.
        with file.path.open("rb") as stream, calamine.load_workbook(stream) as book:
            return {
                about.name: _as_text(book.get_sheet_by_name(about.name))
                for about in book.sheets_metadata
                if about.visible == calamine.SheetVisibleEnum.Visible
                and about.typ == calamine.SheetTypeEnum.WorkSheet
            }
    except BaseException as error:
        # A panic in its Rust code is no Exception, and has no class to import.
        if not isinstance(error, calamine.CalamineError) and "Panic" not in type(error).__name__:
            raise
        raise InputError(
            f"{file.origin}: cannot read it as a workbook ({str(error)[:200]}). Save it again as "
            ".xlsx without a password, or as CSV."
        ) from None


def _check_size(file: File) -> None:
    """calamine holds a sheet's whole rectangle, however few of its cells are filled."""
    check_zip(file, limits.TEXT_BYTES)
    with reporting_damage(file.origin), zipfile.ZipFile(file.path) as archive:
        for member in archive.infolist():
            rows, letters, tail = 0, {b"A"}, b""
            with archive.open(member) as stream:
                while block := stream.read(2**22):
                    found = _FILLED_CELL.findall(tail + block)
                    rows = max([rows, *(int(row[:12]) for _, row in found)])
                    letters |= {column[:6].upper() for column, _ in found}
                    tail = block[-200:]
            width = max(sum((c - 64) * 26**n for n, c in enumerate(w[::-1])) for w in letters)
            limits.check(rows * width, limits.CELLS, f"{file.origin}: cells in a sheet", _MEND)


def _as_text(sheet: calamine.CalamineSheet) -> str:
    rows = [[_spelled(cell) for cell in row] for row in sheet.to_python()]
    top, left = sheet.start or (0, 0)
    # A station's name and position often span the rows of its years.
    for (first, column), (last, _) in sheet.merged_cell_ranges or ():
        if first >= top and left <= column < left + sheet.width:
            for row in rows[first - top : last - top + 1]:
                row[column - left] = rows[first - top][column - left]
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows([()] * top + rows)
    return text.getvalue()


def _spelled(cell: object) -> str:
    if isinstance(cell, float):
        return f"{cell:.15g}"  # all that Excel shows, so 0.1 + 0.2 is 0.3
    if isinstance(cell, datetime):
        return cell.isoformat(" ", "seconds")
    return cell.isoformat() if isinstance(cell, date) else " ".join(str(cell).split())
