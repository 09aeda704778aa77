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
from crugp.data.fetch.unpack import File
from crugp.data.field import Selection, find_name, listing
from crugp.data.readers.dates import DATE_LIKE, early_date_error
from crugp.data.readers.tables import workbook_files
from crugp.data.readers.tables.delimited import names_coordinates, split_cells
from crugp.data.readers.tables.table import MIDNIGHT, TableSource
from crugp.errors import InputError

log = logging.getLogger(__name__)


def open_workbooks(files: Sequence[File], origin: str, settings: DataSettings) -> TableSource:
    """Read one sheet of each workbook, and join them as one table."""
    # `select` speaks of the source. A holdout's sheet of that name might be the very same data.
    select = settings.select if origin == settings.source else None
    tables = {}
    date_systems = set()
    for file in files:
        cells = _cells_of_table(file, select)
        system = workbook_files.date_system(file)
        _check_dated_headings(cells.columns.tolist(), system, file.origin)
        tables[file.origin] = cells
        date_systems.add(system)
    return TableSource.joined(tables, origin, settings, date_systems)


def _cells_of_table(file: File, select: Selection | None) -> pd.DataFrame:
    """Return the cells of the sheet that `select` names, or of the only one with a table.

    `select` is None for a file that it does not apply to.
    """
    sheets = _sheets_as_text(file)
    tables = [name for name, text in sheets.items() if names_coordinates(text)]
    if not tables:
        raise InputError(
            f"{file.origin}: no sheet names longitude and latitude columns (it has: "
            f"{listing(sheets)}). Give the table a header such as lon, lat, value."
        )
    key = find_name("sheet", select or {})
    if select and key:
        name = find_name(listing([select[key]]), tables)
    else:
        name = tables[0] if len(tables) == 1 else None
    if name is None:
        mend = f"Choose one with `select`, as sheet={tables[0]}"
        if select is None:
            mend = "Save the one meant as a file of its own"
        raise InputError(f"{file.origin} has tables on the sheets {listing(tables)}. {mend}.")
    if len(sheets) > 1:
        log.info("%s: reading the sheet %s, of %s.", file.origin, name, listing(sheets))
    cells = split_cells(sheets[name], file.origin, is_aligned=True)
    # `select` is later applied to the rows too, so they need a column that answers to it.
    return cells.assign(sheet=name) if key else cells


def _check_dated_headings(headings: list[str], date_system: int, origin: str) -> None:
    """Stop at a table with a column for each date, if some of those are too early for Excel."""
    has_dates = any(re.fullmatch(DATE_LIKE, heading) for heading in headings)
    if headings.count(MIDNIGHT) > 1 or (MIDNIGHT in headings and has_dates):
        raise early_date_error(f"{origin}, in its header", MIDNIGHT, [date_system])


def _sheets_as_text(file: File) -> dict[str, str]:
    """Return each visible sheet by name, with tabs between its cells and a line for each row."""
    workbook_files.check_size(file)
    is_measured = zipfile.is_zipfile(file.path)  # the text of an .xls is known only once loaded
    texts = {}
    try:
        # Given a path, calamine would go by its suffix.
        with file.path.open("rb") as stream, calamine.load_workbook(stream) as book:
            for about in filter(_is_visible_worksheet, book.sheets_metadata):
                sheet = book.get_sheet_by_name(about.name)
                if sheet.height and not is_measured:
                    workbook_files.check_text(sheet.iter_rows(), file.origin)
                texts[about.name] = _as_text(sheet, file.origin)
    except BaseException as error:
        # A panic in its Rust code is no Exception, and has no class to import.
        if not isinstance(error, calamine.CalamineError) and "Panic" not in type(error).__name__:
            raise
        raise InputError(
            f"{file.origin}: cannot read it as a workbook ({str(error)[:200]}). Save it again as "
            ".xlsx without a password, or as CSV."
        ) from None
    return texts


def _is_visible_worksheet(about: calamine.SheetMetadata) -> bool:
    is_visible = about.visible == calamine.SheetVisibleEnum.Visible
    return is_visible and about.typ == calamine.SheetTypeEnum.WorkSheet


def _as_text(sheet: calamine.CalamineSheet, origin: str) -> str:
    """Return a sheet as tab-separated text, in which line n is the sheet's row n."""
    rows = [[_spelled(cell) for cell in row] for row in sheet.to_python()]
    top, left = sheet.start or (0, 0)
    # A station's name and position often span the rows of its years.
    merged = sheet.merged_cell_ranges or []
    for (first_row, column), (last_row, _) in merged:
        if first_row >= top and left <= column < left + sheet.width:
            spanned = rows[first_row - top : last_row - top + 1]
            for row in spanned:
                row[column - left] = spanned[0][column - left]
    if merged:
        workbook_files.check_text(rows, origin)
    text = io.StringIO()
    text.write("\n" * top)
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(rows)
    return text.getvalue()


def _spelled(cell: object) -> str:
    """Return a cell's value as a CSV file would hold it, on one line."""
    if isinstance(cell, float):
        return f"{cell:.15g}"  # all that Excel shows, so 0.1 + 0.2 is 0.3
    if isinstance(cell, datetime):
        return cell.isoformat(" ", "seconds")
    if isinstance(cell, date):
        return cell.isoformat()
    return " ".join(str(cell).split())
