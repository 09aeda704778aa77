"""Stations over time: nothing is pooled, split, doubled or dropped unsaid."""

import logging
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from crugp.config.data import DataSettings
from crugp.data.inspection import describe
from crugp.errors import InputError

MONTHS = pd.date_range("2020-01", periods=24, freq="MS")
VALUES = np.random.default_rng(0).normal(size=(8, 24)).round(2)
MEANS = VALUES[:, 12:].mean(axis=1)
LON, LAT = np.arange(8.0), 40 + np.arange(8.0)


@pytest.fixture
def table():
    rows = np.arange(8).repeat(24)
    columns = {"station": rows, "lon": LON[rows], "lat": LAT[rows], "date": np.tile(MONTHS, 8)}
    return pd.DataFrame(columns | {"v": VALUES.ravel()})


def warnings_in(caplog):
    return [record.message for record in caplog.records if record.levelno >= logging.WARNING]


def test_an_ordinary_table_has_no_warning(read, table, caplog):
    assert_allclose(read(table)["observed"][0], MEANS)
    assert not warnings_in(caplog)


@pytest.mark.parametrize(
    ("heading", "spelling"),
    [
        ("JJJJMM", "%Y%m"),
        ("when", "%Y%m%d"),
        ("periodo", "%m/%Y"),
        ("obs", "%b %Y"),
        ("z", "%F %R"),
    ],
)
def test_dates_under_any_heading(read, table, heading, spelling):
    table[heading] = table.pop("date").dt.strftime(spelling)
    table.assign(opened="1950-01-01").to_csv("t.csv", index=False)
    assert_allclose(read("t.csv")["observed"][0], MEANS)


def test_rows_that_nothing_dates_are_not_pooled(read, table):
    dates = table.pop("date").dt
    with pytest.raises(InputError, match=r"24 rows are at one place, .*differ in step"):
        read(table.assign(step=np.tile(range(24), 8)), variable="v")
    with pytest.raises(InputError, match=r"12 rows are at one place and date.*differ in kk"):
        read(table.assign(year=dates.year, kk=dates.month), variable="v")
    chosen = read(table.assign(step=np.tile(range(24), 8)), variable="v", select="step=3")
    assert_array_equal(chosen["observed"][0], VALUES[:, 3])


def test_named_stations_may_share_a_place(read):
    frame = pd.DataFrame({"station": list("abcdefgh"), "lon": 2.5, "lat": 2.5, "v": MEANS})
    assert read(frame)["observed"].size == 8


def test_years_under_any_heading(read, table):
    annual = table.assign(vuosi=table.pop("date").dt.year).groupby(["station", "vuosi"]).mean()
    assert_allclose(read(annual)["observed"][0], MEANS)


def test_a_few_rows_at_each_place_are_pooled_with_a_warning(read, table, caplog):
    pairs = table[table.pop("date") < "2020-03"].assign(run=["old", "new"] * 8)
    assert read(pairs)["observed"].size == 16
    assert "a row for each run (old, new)" in caplog.text


def test_a_station_that_moves_keeps_its_record(read, table, caplog):
    table.loc[(table.station < 3) & (table.date > "2021-06"), "lat"] += 0.05
    result = read(table)
    assert_allclose(result["observed"][0], MEANS)
    assert_allclose(result["lat"] - LAT, [0.05] * 3 + [0] * 5, atol=1e-12)
    assert_array_equal(read(table, years=2020)["lat"], LAT)
    assert "3 stations move, by up to 5.6 km" in caplog.text
    assert read(table.drop(columns="station"))["observed"].size == 5
    assert "55% of the stations with data are left out" in caplog.text


def test_moves_under_any_heading_and_with_an_overlap(read, table):
    table.loc[18:23, "lon"] += 0.02
    named = table.assign(country="X", poste="P" + table["station"].astype(str))
    overlapping = pd.concat([table, table[18:19].assign(lon=0.0)])
    for source in (named.drop(columns="station"), overlapping):
        assert_allclose(read(source)["observed"][0], MEANS)


@pytest.mark.parametrize("step", [0.001, 1])
def test_a_ship_keeps_its_track(read, step):
    days = pd.date_range("2001-01-20", periods=40)
    track = pd.DataFrame({"id": "A", "lon": step * np.arange(40), "lat": 0, "date": days, "v": 1})
    result = read(track)
    assert_allclose(result["lon"], track["lon"])
    assert result.attrs["period"] == "Jan–Feb 2001"


def test_repeated_rows_count_once(read, table, caplog):
    for frame in (table, table[table.date == "2021-01"].drop(columns="date")):
        repeated = pd.concat([frame, frame.tail(3)]).sample(frac=1, random_state=0)
        xr.testing.assert_identical(read(repeated, grid=5), read(frame, grid=5))
    assert caplog.text.count("3 rows repeat") == 2


def test_a_station_under_two_names_counts_once(read, table, caplog):
    twice = pd.concat([table, table[table.station == 0].assign(station=9)])
    assert_allclose(read(twice)["observed"][0], MEANS)
    listed = xr.Dataset({"v": ("s", [1, 2, 1]), "lon": ("s", [0, 0, 0]), "lat": ("s", [5, 5, 5])})
    assert_array_equal(read(listed)["observed"], [[1, 2]])
    assert caplog.text.count("count once") == 2


def test_neighbours_that_often_agree_both_keep_every_day(read, table):
    twin = table[table.station == 0].assign(station=9, v=np.r_[VALUES[0, :-1], 5.0])
    assert_allclose(read(pd.concat([table, twin]))["observed"][0, 1], twin.v[12:].mean())


def test_every_row_and_place_is_accounted_for(table, read, caplog):
    table.loc[[12, 13, 14], "v"] = np.nan  # leaves station 0 too few months
    table.loc[24:35, "v"] = np.nan  # leaves station 1 no baseline
    table.loc[48, "lon"], table.loc[72, "date"] = np.nan, pd.NaT
    table = pd.concat([table.assign(depth=0), table.head(5).assign(depth=9), table[100:102]])
    table.fillna({"depth": 0}).to_csv("t.csv", index=False)
    keys = {"select": "depth=0", "region": "-1,6.5,0,60", "baseline": 2020, "years": 2021}
    text = describe(DataSettings(source="t.csv", **keys))
    rows = {why: int(n) for n, why in re.findall(r"[:,] (\d+) ([^,.]+)", text.split("Rows")[1])}
    assert "199 rows read" in text
    for why, count in {
        "at places with fewer steps than `min_fraction` asks": 9,
        "outside the period": 70,
        "not chosen by `select`": 5,
        "without a position": 1,
        "without a date": 1,
        "without a value": 15,
        "repeated": 2,
    }.items():
        assert rows[why] == count
    assert "read: 58 used, 14 without a `baseline`" in text
    places = "8 places: 5 used, 1 without a `baseline`, 1 with fewer steps"
    assert places in text and "1 outside the `region`" in text
    assert "5 observations in 8 points (62%)" in text
    with caplog.at_level(logging.INFO):
        read("t.csv", **keys)
    assert "199 rows read: 58 used" in caplog.text and places in caplog.text


def test_every_cell_is_accounted_for(field):
    field["tas"][-3:, 0, :2] = np.nan
    field.to_netcdf("f.nc")
    text = describe(DataSettings(source="f.nc", region="-180,180,-90,30", thin=10))
    assert "72 cells: 10 used, 33 held out by `thin`, 2 with fewer steps" in text
    assert "3 without a value in the period, 24 outside the `region`" in text


@pytest.mark.parametrize(("name", "slip"), [("lon", -812.5), ("lon", 475.0), ("lat", 452.0)])
def test_one_impossible_position_costs_one_station(read, table, caplog, name, slip):
    table.loc[table.station == 7, name] = slip
    stations = table.groupby("station")[["lon", "lat"]].first().assign(v=MEANS).to_xarray()
    for source in (table, stations):
        assert_allclose(read(source)["observed"][0], MEANS[:7])
    assert caplog.text.count("impossible") == 2


def test_swapped_columns_are_no_slip(read):
    frame = pd.DataFrame({"lon": np.arange(30), "lat": np.r_[np.arange(28), 100, 120], "v": 1})
    with pytest.raises(InputError, match="not swapped"):
        read(frame)


def cf_stations(layout):
    days = np.tile((MONTHS - MONTHS[0]).days.to_numpy(float), (8, 1)) + np.arange(8)[:, None]
    units = {"units": "days since 2020-01-01"}
    places = {"lon": ("station", LON), "lat": ("station", LAT)}
    if layout == "padded":
        days[0, :5] = np.nan
        dims = ("station", "obs")
        return xr.Dataset({"v": (dims, VALUES), "time": (dims, days, units)}, places)
    if layout == "stamped at the end":
        edges = (pd.date_range("2020-01", periods=25, freq="MS") - MONTHS[0]).days.to_numpy(float)
        bounds, dims = np.tile(np.c_[edges[:-1], edges[1:]], (8, 1, 1)), ("station", "obs")
        time = dims, bounds[..., 1], units | {"bounds": "span"}
        return xr.Dataset(
            {"v": (dims, VALUES), "time": time, "span": ((*dims, "n"), bounds)}, places
        )
    links = {
        "contiguous": ("station", [24] * 8, {"sample_dimension": "obs"}),
        "indexed": ("obs", np.arange(8).repeat(24), {"instance_dimension": "station"}),
    }
    samples = {"v": ("obs", VALUES.ravel()), "time": ("obs", days.ravel(), units)}
    return xr.Dataset(samples | {"link": links[layout]}, places)


@pytest.mark.parametrize("layout", ["padded", "stamped at the end", "contiguous", "indexed"])
def test_cf_stations_with_their_own_dates(read, layout):
    cf_stations(layout).transpose("obs", "station", ...).to_netcdf("f.nc")
    for source in ("f.nc", xr.load_dataset("f.nc")):
        result = read(source)
        assert_allclose(result["observed"][0], MEANS)
        assert result.attrs["period"] == "2021"


@pytest.mark.parametrize(
    ("name", "attrs"), [("T", {}), ("t", {"units": "K"}), ("time_wet", {"units": "%"})]
)
def test_a_measurement_is_not_taken_for_time(read, name, attrs):
    variables = {"rh": ("s", MEANS), name: ("s", 1990 + LON, attrs)}
    result = read(xr.Dataset(variables, {"lon": ("s", LON), "lat": ("s", LAT)}), variable="rh")
    assert (result["observed"].size, result.attrs["period"]) == (8, "")


def test_traces_and_missing_marks(read, caplog):
    Path("t.csv").write_text("lon,lat,precip\n0,0,T\n0,1,Trace\n0,2,M\n0,3,tr\n0,4,1.5\n")
    assert_array_equal(read("t.csv")["observed"], [[0, 0, 0, 1.5]])
    assert "3 cells of precip mark a trace" in caplog.text
    Path("t.csv").write_text("lon,lat,temp\n0,0,T\n0,1,3\n")
    with pytest.raises(InputError, match="'T' under temp is not a number"):
        read("t.csv")
