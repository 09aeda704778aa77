"""Tables of points as people save them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from crugp.errors import InputError
from crugp.text import read_text

PLAIN = "name,lon,lat,temp\nMálaga,-4.5,36.75,1.5\nZürich,8.5,47.25,-0.25\nOslo,10.75,60,2\n"
GERMAN = PLAIN.replace(",", ";").replace(".", ",")
FORMS = {
    "plain": PLAIN.encode(),
    "BOM": PLAIN.encode("utf-8-sig"),
    "UTF-16 and tabs": PLAIN.replace(",", "\t").encode("utf-16"),
    "unmarked UTF-16": PLAIN.encode("utf-16-be"),
    "code page": PLAIN.encode("cp1252"),
    "Windows": PLAIN.replace("\n", "\r\n").encode(),
    "full-width digits": PLAIN.replace("-4.5", "－４．５").encode(),
    "old Mac": PLAIN.replace("\n", "\r").encode(),
    "decimal commas": f"sep=;\n{GERMAN}".encode(),
    "spaces": PLAIN.replace(",", "   ").encode(),
    "title": f"Summer, by lat, lon\nMade 2024-01-02,,,\n\n{PLAIN}\nSource: us\n".encode(),
    "empty rows": PLAIN.replace("\n", "\n,,,\n\n").encode(),
    "headings": PLAIN.replace("lon,lat", '"Longitude (°E)", LAT_deg').encode(),
    "hemispheres": PLAIN.replace("-4.5", "4.5W").replace("36.75", "36°45'N").encode(),
    "missing": f"{PLAIN}a,1,2,NA\nb,2,3,−999\nc,3,4,\nd,,5,1\n".encode(),
    "comment and total": f"{PLAIN}#a,1,2,3\nTotal,14.75,44,3.25\n".encode(),
    "units row": PLAIN.replace("temp\n", "temp\n,degrees_east,degrees_north,K\n").encode(),
}


@pytest.fixture
def read_table(read):
    def read_table(text, **keys):
        Path("my table.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
        return read("my table.csv", **keys)

    return read_table


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_one_table(read_table, form):
    result = read_table(FORMS[form])
    assert_array_equal(result["observed"], [[1.5, -0.25, 2]])
    assert_array_equal(result["lon"], [-4.5, 8.5, 10.75])
    assert_array_equal(result["lat"], [36.75, 47.25, 60])
    assert result.attrs["cell_size"] == 0


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_read_text(encoding):
    Path("f").write_bytes("région: 45–85\r\nb\r".encode(encoding))
    assert read_text(Path("f")) == "région: 45–85\nb\n"


@pytest.mark.parametrize(
    ("heading", "july", "august"),
    [
        ("date", "2011-07-15", "2011-08-15"),
        ("Date", "15/07/2011", "15/08/2011"),
        ("date", "7/15/2011 3:00 PM", "8/15/2011 3:00 PM"),
        ("Datum", "01.07.2011", "01.08.2011"),
        ("time", "2011-07-01T00:00:00Z", "2011-08-01T00:00:00Z"),
        ("date", "15-Jul-2011", "15 August 2011"),
        ("date", "July 2011", "Aug 2011"),
        ("month", "2011-07", "2011-08"),
        ("date", "20110715", "20110815"),
        ("t", "2011.54", "2011.62"),
        ("date", "40739", "40770"),
        ("year,month", "2011,7", "2011,Aug"),
        ("yyyy,mm,dd", "2011,07,01", "2011,08,01"),
        ("year,doy", "2011,196", "2011,227"),
        ("date,time", "2011-07-15,12:00", "2011-08-15,12:00"),
    ],
)
def test_date_spellings(read_table, heading, july, august):
    table = f"lon,lat,{heading},v\n0,0,{july},1\n0,0,{august},3\n"
    assert read_table(table, years=2011, months=8)["observed"].item() == 3
    both = read_table(table)
    assert (both["observed"].item(), both.attrs["period"]) == (2, "Jul–Aug 2011")


def test_ambiguous_dates_need_a_format(read_table):
    table = "lon,lat,date,v\n0,0,01/02/2011,1\n"
    with pytest.raises(InputError, match=r"'01/02/2011' is ambiguous.*date_format"):
        read_table(table)
    assert read_table(table, date_format="%d/%m/%Y").attrs["period"] == "Feb 2011"
    assert read_table(table, date_format="%m/%d/%Y").attrs["period"] == "Jan 2011"


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("lon,lat,v\n0,0,1\n0,95,2\n", "line 3: '95' under lat is a latitude beyond 90"),
        ("lon,lat,v\n0,0,1\n1,1,2x\n", "line 3: '2x' under v is not a number"),
        ("lon,lat,v\n0,0,1\n#REF!,1,2\n", "line 3: '#REF!' under lon"),
        ("lon,lat,v\n0,5,0,5,1,5\n", "line 2: 6 cells"),
        ('lon,lat,v\n0.5,0,"1,234"\n', "'1,234' under v is ambiguous"),
        ("lon;lat;v\n0,5;0;1.234\n", "'1.234' under v is ambiguous"),
        ('lon,lat,v,name\n0,0,1,"a\n1,1,2,b\n', "quote is never closed"),
        ("lon,lat,date,v\n0,0,2011-02-30,1\n", "cannot read the date '2011-02-30'"),
        ("lon,lat,month,v\n0,0,1,1\n0,0,2,1\n", "gives no year"),
        ("lon,lat,T,P\n0,0,12.5,3\n", "one of: T, P"),
        ("lon,lat,depth,v\n0,0,5,1\n0,0,10,2\n", "several values of depth"),
        ("a,b,c\n1,2,3\n", "header such as lon,lat,value"),
        ("lon,lat,v\n", "no rows"),
        ("lon,lat\n0,0\n", "no values"),
        ("lon,lat,v\n0,0,5 mm\n", "'5 mm' under v is not a number. Put any units"),
        ("lon,lat,name,v\n0,0,a\0,1\n", "line 2 has a NUL"),
    ],
)
def test_bad_tables(read_table, table, message):
    with pytest.raises(InputError, match=message):
        read_table(table)


def test_a_negative_fill_among_values_that_are_never_negative(read_table):
    result = read_table("lon,lat,rain\n0,0,-99\n0,1,0\n0,2,4000\n")
    assert_array_equal(result["observed"], [[0, 4000]])


def test_thousands_and_decimal_commas(read_table):
    result = read_table("lon;lat;v\n0,5;0;1.234,5\n1,5;0;1,234\n")
    assert_array_equal(result["observed"], [[1234.5, 1.234]])


def test_two_rows_at_one_place_are_two_observations(read_table):
    assert_array_equal(read_table("lon,lat,v\n0,0,2\n360,0,1\n")["observed"], [[1, 2]])


def test_names_tell_neighbours_apart_over_time(read_table):
    rows = "a,0,0,2010,1\nb,0,0,2010,5\na,0,0,2011,6\nb,0,0,2011,2\n"
    result = read_table(f"station,lon,lat,year,v\n{rows}", years="2010-2011")
    assert_array_equal(result["observed"], [[1, 5], [6, 2]])


def test_samples_on_scattered_dates_all_count(read_table):
    rows = "0,0,2011-06-03,1\n1,1,2011-06-04,2\n2,2,2011-08-20,3\n3,3,2011-11-01,4\n"
    assert_array_equal(read_table(f"lon,lat,date,v\n{rows}", months="JJA")["observed"], [[1, 2, 3]])


def test_select_filters_rows(read_table):
    table = "lon,lat,depth,v\n0,0,5,1\n0,0,10,2\n"
    assert read_table(table, select="depth=10")["observed"].item() == 2


def test_error_and_variance_columns(read_table, caplog):
    table = "lon,lat,Temp (°C),error,spread\n0,0,1,0.1,100\n0,1,2,0.2,0\n"
    result = read_table(table, observation_error="error", location_variance="spread")
    assert_array_equal(result["observation_error"], [[0.1, 0.2]])
    assert_array_equal(result["location_variance"], [[100, 0]])
    assert result["observed"].attrs["units"] == "degC"
    assert "observation_error" not in read_table(table, variable="temp")
    assert "unless you set `observation_error: error`" in caplog.text
    with pytest.raises(InputError, match="negative value -100"):
        read_table(table.replace("100", "-100"), location_variance="spread")


def test_a_table_gives_what_its_grid_gives(field, summer, read):
    frame = xr.decode_cf(field).to_dataframe()
    frame.to_csv("long.csv")
    for source in (frame, "long.csv"):
        result = read(source, years=2010, months="4-9", grid=30)
        assert_allclose(result["observed"][0], summer, atol=1e-12)


@given(seed=st.integers(0, 999), keys=st.sampled_from([{}, {"grid": 20}, {"thin": 5}]))
def test_row_order_and_origin_change_nothing(read, seed, keys):
    rng = np.random.default_rng(seed)
    lon, lat = rng.choice([-170.1, -9.9, 20.3, 175.7], 30), rng.choice([-10.5, 0, 33.3], 30)
    frame = pd.DataFrame({"lon": lon, "lat": lat, "v": rng.normal(size=30)})
    moved = frame.assign(lon=lon % 360).iloc[rng.permutation(30)]
    xr.testing.assert_identical(read(moved, **keys), read(frame, **keys))


@pytest.mark.parametrize(
    "angle",
    [
        "-0:30:36",
        "-00 30 36",
        "0:30.6S",
        "S 0 30 36",
        "0°30'36''S",
        "0d30m36sS",
        "0-30-36S",
        "0.51S",
    ],
)
def test_degrees_minutes_and_seconds(read_table, angle):
    result = read_table(f"lon,lat,v\n+011:15:00,{angle},1\n")
    assert_allclose([result["lon"].item(), result["lat"].item()], [11.25, -0.51])


@pytest.mark.parametrize("angle", ["10:75:00", "10.5:30", "10:20:30:40"])
def test_angles_that_are_none(read_table, angle):
    with pytest.raises(InputError, match=f"'{angle}' under lat is not"):
        read_table(f"lon,lat,v\n0,{angle},1\n")


@pytest.mark.parametrize("columns", ["y,station", "X,station", "y,elevation", "v,y"])
def test_x_or_y_may_be_the_value(read_table, columns):
    assert read_table(f"lon,lat,{columns}\n0,0,7,8\n")["observed"].item() == 7
