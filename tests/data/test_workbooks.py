"""A sheet of an Excel workbook gives what its CSV does."""

import shutil
from datetime import datetime
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
import xarray as xr
import xlwt
from numpy.testing import assert_array_equal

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
