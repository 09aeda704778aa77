"""The period on a result is the period of its data."""

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from crugp.errors import InputError


def stamped(dates, name="v"):
    """One cell whose value is the number of the step."""
    values = np.arange(len(dates), dtype=float)[:, None, None]
    coords = {"time": pd.DatetimeIndex(dates), "lat": [0.0], "lon": [0.0]}
    return xr.DataArray(values, coords, name=name).to_dataset()


def period_of(result, step=0):
    ends = cftime.num2date(
        result["time_bnds"].values[step], result.time.units, result.time.calendar
    )
    return result.attrs["period"], *(end.strftime("%Y-%m-%d") for end in ends)


def test_months_that_are_missing_everywhere(field, read, caplog):
    field["tas"][24] = field["tas"][35] = field["tas"][18] = np.nan
    assert period_of(read(field, years=2011)) == ("Feb–Nov 2011", "2011-02-01", "2011-12-01")
    assert "no place has data in Jan 2011, Dec 2011" in caplog.text
    assert period_of(read(field, years=2010)) == ("2010", "2010-01-01", "2011-01-01")
    assert "no place has data in Jul 2010." in caplog.text


def test_a_series_whose_last_year_is_short(field, read, caplog):
    result = read(field.isel(time=slice(34)), years="2009-2011")
    assert period_of(result, -1) == ("2009–2011", "2011-01-01", "2011-11-01")
    assert "Nov 2011, Dec 2011" in caplog.text


def test_part_of_a_month(read):
    result = read(stamped(pd.date_range("2020-06-20 12:00", periods=21)))
    assert period_of(result) == ("20 Jun–10 Jul 2020", "2020-06-20", "2020-07-11")


def test_era5_versions_are_merged(field, summer, read):
    is_final = field.time < 560
    versions = [field.where(~is_final), field.where(is_final)]
    both = xr.concat(versions, pd.Index([5, 1], name="expver")).transpose("time", ...)
    assert_allclose(read(both, years=2010, months="4-9")["observed"][0], summer)


@pytest.mark.parametrize(
    ("day", "name", "keys", "period"),
    [
        ("07-01", "v", {}, ("Jul 2003", "2003-07-01", "2003-08-01")),
        ("01-16", "v", {"years": 2002}, ("Jan 2002", "2002-01-01", "2002-02-01")),
        ("01-01", "v", {"months": 1}, ("Jan 2003", "2003-01-01", "2003-02-01")),
        ("03-15", "v", {"baseline": "2001-2002"}, ("Mar 2003", "2003-03-01", "2003-04-01")),
        *(
            (day, name, keys, ("2003", "2003-01-01", "2004-01-01"))
            for day, name, keys in [
                ("01-01", "v", {}),
                ("07-02", "v", {}),
                ("12-31", "v", {}),
                ("07-01", "annual_mean", {}),
                ("07-01", "v", {"months": "1-12"}),
            ]
        ),
    ],
)
def test_one_step_a_year(read, day, name, keys, period):
    data = stamped([f"{year}-{day}" for year in (2001, 2002, 2003)], name)
    for source in (data, data.to_dataframe()):
        assert period_of(read(source, **keys)) == period


@pytest.mark.parametrize("attribute", ["climatology", "bounds"])
def test_a_monthly_climatology(read, attribute):
    starts = pd.date_range("1991-01", periods=12, freq="MS")
    data = stamped(starts + pd.DateOffset(years=15))
    edges = np.column_stack([starts, starts + pd.DateOffset(years=29, months=1)])
    data["span"] = ("time", "nv"), (edges - np.datetime64("1991")) / np.timedelta64(1, "D")
    data.time.attrs[attribute], data.time.encoding["units"] = "span", "days since 1991-01-01"
    data.to_netcdf("f.nc")
    for source in ("f.nc", xr.load_dataset("f.nc")):
        assert period_of(read(source)) == ("1991–2020", "1991-01-01", "2021-01-01")
        july = read(source, months=7, years="1991-2020")
        assert period_of(july) == ("Jul 1991–2020", "1991-07-01", "2020-08-01")
        assert july["observed"].item() == 6
        assert read(source, monthly=True).attrs["period"] == "1991–2020"


def test_stamps_that_may_end_their_month(read, caplog):
    read(stamped(pd.date_range("2001-01", periods=24, freq="MS")))
    assert not caplog.text
    read(stamped(pd.date_range("2001-02", periods=24, freq="MS")))
    assert "cdo shifttime" in caplog.text


@pytest.mark.parametrize(
    ("start", "period"),
    [
        ("1-1-1970", "Feb 1970"),
        ("31/12/1899 00:00", "Feb 1900"),
        ("12-31-1899", "Feb 1900"),
        ("01.03.2000", "Apr 2000"),
        ("01-JAN-1850 00:00:00", "Feb 1850"),
        ("1980/01/01", "Feb 1980"),
        ("1-1-1 00:00:0.0", "Feb 0001"),
    ],
)
def test_epochs_in_any_order(read, start, period):
    data = stamped(["2001"]).assign_coords(time=("time", [40], {"units": f"days since {start}"}))
    assert read(data).attrs["period"] == period
    data.time.attrs["units"] = "days since 1-7-1970"
    with pytest.raises(InputError, match="day or the month first"):
        read(data)


@pytest.mark.parametrize(
    ("every", "date", "value", "period"),
    [
        ("D", "2020-07-05", 4, "5 Jul 2020"),
        ("D", "20200705", 4, "5 Jul 2020"),
        ("D", "2020-08", 46, "Aug 2020"),
        ("6h", "2020-07-02", 5.5, "2 Jul 2020"),
        ("6h", "2020-07-02T06:00", 5, "2 Jul 2020"),
        ("MS", "2020-09", 2, "Sep 2020"),
        ("MS", "2020-09-15", 2, "Sep 2020"),
    ],
)
def test_select_takes_dates(read, every, date, value, period):
    data = stamped(pd.date_range("2020-07-01", periods=70, freq=every))
    data.to_netcdf("f.nc")
    for source in ("f.nc", data):
        result = read(source, select={"time": date})
        assert (result["observed"].item(), result.attrs["period"]) == (value, period)
    with pytest.raises(InputError, match=r"no step at 2019-01-01. It runs from Jul 2020"):
        read("f.nc", select={"time": "2019-01-01"})


def test_files_may_overlap_in_steps_that_are_not_read(field, read):
    field.isel(time=slice(24)).to_netcdf("a.nc")
    field.isel(time=slice(23, None)).to_netcdf("b.nc")
    assert_allclose(read("?.nc")["observed"], read(field)["observed"])
    for keys in ({"years": 2010}, {"years": 2011, "baseline": "2009-2010"}):
        with pytest.raises(InputError, match="Dec 2010 comes twice"):
            read("?.nc", **keys)
