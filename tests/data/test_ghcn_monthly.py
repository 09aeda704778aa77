"""GHCN-Monthly's .dat and .inv give what a table of their good values does."""

import logging
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from crugp.config.data import DataSettings
from crugp.data.fetch.inputs import source_files
from crugp.errors import InputError

SERIES = {"years": "2020-2021", "monthly": True}
DAT, INV = Path("in/ghcnm.qcu.dat"), Path("in/ghcnm.qcu.inv")


@pytest.fixture
def good(stations):
    """Write the files, and give the table without the values that their flags rule out."""
    table = stations.assign(temp=stations["temp"] - 20, flags="   ")
    table.loc[[3, 4, 5, 6], "flags"] = [" Ok", "E  ", " Ak", "c k"]
    cells = (100 * table["temp"]).fillna(-9999).map("{:5.0f}".format) + table["flags"]
    lines = cells.groupby([table["station"], table["year"]]).sum()
    DAT.parent.mkdir()
    DAT.write_text("".join(f"ZZ0000000{s}{y}TAVG{text}\n" for (s, y), text in lines.items()))
    places = table.drop_duplicates("station").itertuples()
    INV.write_text(
        "".join(f"ZZ0000000{p.station} {p.lat:8.4f} {p.lon:9.4f} -999.0 A PLACE\n" for p in places)
    )
    table.loc[[3, 4], "temp"] = np.nan
    return table.drop(columns="flags")


def test_the_file_its_folder_and_its_archive(read, good):
    for source in (DAT, "in", shutil.make_archive("ghcnm", "gztar", "in")):
        xr.testing.assert_allclose(read(source, **SERIES), read(good, **SERIES), rtol=1e-14)
    assert source_files(DataSettings(source=str(DAT))) == [DAT, INV]


def test_every_value_is_accounted_for(read, good, caplog):
    lines = [line.rstrip() for line in DAT.read_text().splitlines()]
    DAT.write_text("\n".join([*lines, lines[2], lines[2].replace("TAVG", "TMAX")]))
    INV.write_text("\n".join(INV.read_text().splitlines()[:-1]))
    with caplog.at_level(logging.INFO):
        result = read(DAT, variable="tavg", grid=2)
    xr.testing.assert_allclose(result, read(good.query("station != 'S7'"), grid=2))
    assert (
        "216 rows read: 83 used, 82 outside the period, 12 of another element, 1 without a value, "
        "1 failing quality control, 1 estimated from neighbours, 24 without a position, 12 repeated"
    ) in caplog.text
    assert "8 places: 7 used, 1 without a position" in caplog.text


@pytest.mark.parametrize(
    ("path", "change", "message"),
    [
        (DAT, lambda text: text[:-20], "line 16"),
        (DAT, lambda text: text.replace("-9999", "-99 9"), "line 2"),
        (DAT, lambda text: text.replace("S12021", "S12020"), "S1 has two different rows for 2020"),
        (INV, lambda text: text + "ZZ", "line 9"),
        (INV, lambda text: text.replace("S1", "S0"), "at two places"),
        (INV, lambda text: text.replace("ZZ", "YY"), "no value is usable"),
        (INV, lambda text: "", "need their inventory"),
    ],
)
def test_bad_files(read, good, path, change, message):
    path.write_text(change(path.read_text()))
    with pytest.raises(InputError, match=message):
        read(DAT)
