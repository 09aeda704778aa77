"""A file is read by its content, or named as what it is."""

import bz2
import gzip
import lzma
import pickle
import sqlite3
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose
from PIL import Image

from crugp.errors import InputError


def zipped(path, *names):
    with zipfile.ZipFile(path, "w") as archive:
        for name in names:
            archive.writestr(name, "<a/>")


def written(content):
    return lambda path: path.write_bytes(content)


WRITERS = {
    "picture": lambda path: Image.new("L", (2, 2)).save(path, "PNG"),
    "PDF": lambda path: Image.new("L", (2, 2)).save(path, "PDF"),
    "MATLAB": lambda path: scipy.io.savemat(path, {"a": 1}, appendmat=False),
    "SQLite": lambda path: sqlite3.connect(path).execute("create table t (a)").connection.close(),
    "NumPy": lambda path: zipped(path, "arr_0.npy"),
    "spreadsheet": lambda path: zipped(path, "[Content_Types].xml", "xl/workbook.bin"),
    "pickle": written(pickle.dumps([1])),
    "R data": written(gzip.compress(b"RDX3\nX\n\0\0\0\3")),
    "BUFR": written(b"\x01\r\r\nISMA01 EGRR\r\r\nBUFR\0\0\0\4"),
    "Parquet": written(b"PAR1\x15\x04\x15\0"),
    "HDF4": written(b"\x0e\x03\x13\x01\0"),
    "Zstandard": written(b"\x28\xb5\x2f\xfd\x04"),
    "GeoJSON": written(b'{\n "type": "FeatureCollection", "lon": 1, "lat": 2}'),
    "KML": written(b'<?xml version="1.0"?>\n<kml>'),
    "Esri ASCII": written(b"ncols 2\nnrows 1\nxllcorner 0\n"),
    "GHCN inventory": written(b"ZZ000000001  51.2000   -0.2000   59.0 A PLACE"),
    "GHCN-Daily": written(b"ZZ000000001199901PRCP" + b"   12  E" * 31),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_other_kinds_are_named(read, kind):
    for name in ("data.bin", "data.nc"):
        WRITERS[kind](Path(name))
        with pytest.raises(InputError, match=rf"{name} is an? [^,]*{kind}") as error:
            read(name)
        assert "again" not in str(error.value)


def test_folders_and_groups_are_named(read, field):
    Path("in").mkdir()
    for name, content in {"prj": b"GEOGCS[]", "dbf": b"\3\0", "shp": b"\0\0\x27\x0a"}.items():
        Path("in", f"a.{name}").write_bytes(content)
    with pytest.raises(InputError, match="is a shapefile"):
        read("in")
    field.to_netcdf("f.nc", group="Grid")
    with pytest.raises(InputError, match=r"in groups \(Grid\)"):
        read("f.nc")


@pytest.mark.parametrize("module", [bz2, lzma, gzip])
def test_compressed_files(read, field, module):
    field.to_netcdf("f.nc")
    packed = module.compress(Path("f.nc").read_bytes())
    Path("f.nc.z").write_bytes(packed)
    assert_allclose(read("f.nc.z")["observed"], read(field)["observed"])
    Path("t.z").write_bytes(module.compress(b"GRIB_id,lon,lat,v\na,0,0,1\n"))
    assert read("t.z")["observed"].item() == 1
    middle = len(packed) // 2
    for damaged in (packed[:middle], packed[:middle] + bytes(9) + packed[middle + 9 :]):
        Path("f.nc.z").write_bytes(damaged)
        with pytest.raises(InputError, match="truncated or damaged"):
            read("f.nc.z")


@pytest.mark.parametrize(
    ("header", "delimiter"), [(", ", " "), (" ", ","), (",", "\t"), (";", " ")]
)
def test_a_header_with_another_separator(read, header, delimiter):
    names = header.join(["lat", "lon", "v"])
    np.savetxt("t.txt", [[1, 2, 3.5], [4, 5, 6.5]], delimiter=delimiter, header=names)
    assert_allclose(read("t.txt")["observed"], [[3.5, 6.5]])
