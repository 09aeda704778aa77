"""A sheet of an Excel workbook gives what its CSV does."""

import re
import shutil
import zipfile
from datetime import datetime, time
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
import python_calamine
import xarray as xr
import xlwt
from numpy.testing import assert_array_equal
from openpyxl.utils.datetime import CALENDAR_MAC_1904

from crugp.data import limits
from crugp.errors import InputError

SERIES = {"years": "2020-2021", "monthly": True}


def saved(name="book.xlsx", **sheets):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the data"])
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(name)
    return book


def saved_as_xml(name, rows, shared_strings=()):
    """Write a workbook whose sheet has just this XML, as openpyxl would never write it."""
    openpyxl.Workbook().save("empty.xlsx")
    with zipfile.ZipFile("empty.xlsx") as empty:
        parts = {part: empty.read(part).decode() for part in empty.namelist()}
    sheet = "xl/worksheets/sheet1.xml"
    before, after = re.split(r"<sheetData ?/>|<sheetData></sheetData>", parts[sheet])
    parts[sheet] = f"{before}<sheetData>{rows}</sheetData>{after}"
    strings = "".join(f"<si><t>{text}</t></si>" for text in shared_strings)
    parts["xl/sharedStrings.xml"] = f"<sst>{strings}</sst>"
    with zipfile.ZipFile(name, "w", zipfile.ZIP_DEFLATED) as archive:
        for part, text in parts.items():
            archive.writestr(part, text)


def saved_in_system(name, rows, date_system=1900):
    """Write an .xlsx or .xls file that counts its days from 1900 or from 1904."""
    if name.endswith(".xlsx"):
        book = openpyxl.Workbook()
        if date_system == 1904:
            book.epoch = CALENDAR_MAC_1904
        for row in rows:
            book.active.append(row)
    else:
        book = xlwt.Workbook()
        book.dates_1904 = date_system == 1904
        sheet = book.add_sheet("data")
        for row, cells in enumerate(rows):
            for column, cell in enumerate(cells):
                sheet.write(row, column, cell)
    book.save(name)
    return name


@pytest.fixture
def never_loaded(monkeypatch):
    """Fail, rather than fill the memory, if a workbook reaches calamine."""
    monkeypatch.setattr(python_calamine, "load_workbook", lambda _: pytest.fail("It was loaded."))


def test_a_sheet_as_people_keep_it(read, stations):
    rows = [[], [None, "Temperatures"], [None, "station", "lon", "lat", "date", "temp\n(°C)"]]
    for each in stations.itertuples():
        temp = "#N/A" if pd.isna(each.temp) else each.temp if each.month > 1 else str(each.temp)
        rows += [[None, *each[1:4], datetime(each.year, each.month, 1), temp]]
    rows[9] += [None, "checked, twice"]
    book = saved(data=[*rows, [None, "Total", None, None, None, 1]])
    for column in "BCD":
        book["data"].merge_cells(f"{column}4:{column}27")
    Path("in").mkdir()
    book.save("in/book.xlsx")
    for source in ("in/book.xlsx", shutil.make_archive("packed", "zip", "in")):
        result = read(source, **SERIES)
        xr.testing.assert_equal(result, read(stations, **SERIES))
        assert result["observed"].attrs["units"] == "degC"


def test_the_old_format_with_a_column_a_month(read, stations):
    table = stations.pivot(index=["lon", "lat", "year"], columns="month", values="temp")
    table, book = table.reset_index(), xlwt.Workbook()
    sheet = book.add_sheet("data")
    for row, cells in enumerate([table.columns.tolist(), *table.to_numpy().tolist()]):
        for column, cell in enumerate(cells):
            sheet.write(row, column, None if pd.isna(cell) else cell)
    book.save("book.xls")
    xr.testing.assert_equal(read("book.xls", **SERIES), read(stations, **SERIES))


def test_one_of_several_tables_must_be_chosen(read):
    saved(**{name: [["lon", "lat", "v"], [0, 0, v]] for name, v in [("rain", 1), ("2020", 2)]})
    assert_array_equal(read("book.xlsx", select="sheet=2020")["observed"], [[2]])
    for keys, message in [
        ({}, "as sheet=rain"),
        ({"select": "sheet=snow"}, "sheets rain, 2020"),
        ({"select": "sheet=rain", "holdout": "./book.xlsx"}, "a file of its own"),
    ]:
        with pytest.raises(InputError, match=message):
            read("book.xlsx", **keys)


def test_bad_workbooks(read, monkeypatch):
    saved("notes.xlsx")
    book = saved("bad.xlsx", data=[[], ["lon", "lat", "v"], [0, 0, 1], [1, 1, 2], [2, 2, "x"]])
    book["data"]["XFD1048576"] = 1
    book.save("vast.xlsx")
    Path("cut.xlsx").write_bytes(Path("bad.xlsx").read_bytes()[:2000])
    Path("locked.xlsx").write_bytes(b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(600))
    for name, message in {
        "notes": "no sheet names longitude",
        "bad": "line 5: 'x' under v",
        "vast": "cells in a sheet.*over the limit",
        "cut": "truncated or damaged",
        "locked": "cannot read it as a workbook",
    }.items():
        with pytest.raises(InputError, match=f"{name}.xlsx.*{message}"):
            read(f"{name}.xlsx")
    monkeypatch.setattr(limits, "TEXT_BYTES", 2 * Path("bad.xlsx").stat().st_size)
    with pytest.raises(InputError, match=r"unpacked size.*over the limit"):
        read("bad.xlsx")


SHARED_CELL = '<c t="s"><v>{}</v></c>'
NUMBER_CELL = "<c><v>{}</v></c>"


@pytest.mark.parametrize(
    "cell", [SHARED_CELL.format(1), "<x:c t='s' s='0'><x:f>A1</x:f> <x:v> 1 </x:v></x:c>"]
)
def test_a_long_text_in_many_cells_is_refused_before_it_is_copied(read, never_loaded, cell):
    saved_as_xml("long.xlsx", f"<row>{cell}</row>" * 40_000, ["short", "x" * 32_000])
    with pytest.raises(InputError, match=r"long.xlsx: bytes of text in its cells: 1,28.*limit"):
        read("long.xlsx")


def test_one_long_note_and_cells_without_positions_are_read(read, monkeypatch):
    # The note would pass the limit only if it were in most of the cells.
    monkeypatch.setattr(limits, "TEXT_BYTES", 100_000)
    monkeypatch.setattr(limits, "CELLS", 41 * 4)
    rows = ["".join(SHARED_CELL.format(number) for number in range(4))]
    rows += [NUMBER_CELL.format(number) * 3 for number in range(40)]
    xml = "".join(f"<row>{row}</row>" for row in rows)
    saved_as_xml("note.xlsx", xml, ["lon", "lat", "v", "x" * 32_000])
    assert_array_equal(read("note.xlsx")["observed"], [range(40)])


@pytest.mark.parametrize("name", ["merged.xlsx", "shared.xls"])
def test_text_that_grows_only_once_loaded_is_refused(read, monkeypatch, name):
    monkeypatch.setattr(limits, "TEXT_BYTES", 200_000)
    rows = [["lon", "lat", "v", "note"]] + [[n, n, n, None] for n in range(50)]
    if name == "merged.xlsx":
        rows[1][3] = "x" * 5000
        book = saved(name, data=rows)
        book["data"].merge_cells("D2:D51")
        book.save(name)
    else:
        saved_in_system(name, [[*row[:3], row[3] or "x" * 5000] for row in rows])
    with pytest.raises(InputError, match=f"{name}: bytes of text in its cells"):
        read(name)


@pytest.mark.parametrize(
    "later_rows", ['<row r="6000">', "<row/>" * 5998 + "<row>"], ids=["one", "all"]
)
def test_a_vast_sheet_of_cells_without_positions_is_refused(read, never_loaded, later_rows):
    cell = NUMBER_CELL.format(1)
    saved_as_xml("vast.xlsx", f"<row>{'<c/>' * 15_999}{cell}</row>{later_rows}{cell}</row>")
    with pytest.raises(InputError, match=r"vast.xlsx: cells in a sheet: 96,000,000 is over"):
        read("vast.xlsx")


@pytest.mark.parametrize("name", ["days.xlsx", "days.xls"])
@pytest.mark.parametrize(("system", "day_zero"), [(1900, (1899, 12, 30)), (1904, (1904, 1, 1))])
def test_bare_day_numbers_count_from_the_workbooks_own_start(read, name, system, day_zero):
    header = ["lon", "lat", "date", "v"]
    dates = [datetime(2011, 7, day) for day in (1, 2, 3)]
    numbered = [[8, 50, (date - datetime(*day_zero)).days, date.day] for date in dates]
    table = pd.DataFrame({"lon": 8, "lat": 50, "date": dates, "v": [1, 2, 3]})
    result = read(saved_in_system(name, [header, *numbered], system))
    xr.testing.assert_equal(result, read(table))
    assert result["year"].item() == 2011


def test_day_numbers_of_both_systems_are_not_mixed(read):
    for system in (1900, 1904):
        saved_in_system(f"{system}.xlsx", [["lon", "lat", "date", "v"], [8, 50, 39263, 1]], system)
    with pytest.raises(InputError, match="from 1900 and others from 1904"):
        read("*.xlsx")


@pytest.mark.parametrize(
    ("heading", "years", "system"),
    [
        ("date", (1880, 1950), 1900),
        ("time", (1880, 1881), 1900),
        ("date", (1902, 1950), 1904),
        ("in the header", (1880, 1881), 1900),
        ("in the header", (1880, 1950), 1900),
    ],
)
def test_dates_too_early_for_excel_are_named(read, heading, years, system):
    dates = [datetime(year, 7, 1) for year in years]
    rows = [["lon", "lat", heading, "v"], *([8, 50, date, 1] for date in dates)]
    if heading == "in the header":
        rows = [["lon", "lat", *dates], [8, 50, 1, 2]]
    with pytest.raises(InputError, match=f"early.xlsx.*Excel date before {system}. Type"):
        read(saved_in_system("early.xlsx", rows, system))


def test_early_dates_as_text_and_midnight_as_a_time_are_read(read):
    rows = [["lon", "lat", "date", "time", "v"], [8, 50, "1880-07-31", time(0), 1]]
    assert read(saved_in_system("early.xlsx", rows))["year"].item() == 1880
