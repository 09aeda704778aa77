"""Calendars, seasons and baselines."""

import cftime
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from crugp.errors import InputError

SUMMER = {"years": 2010, "months": "4-9"}
MONTHS = np.arange(36)


def timed(field, values, **attrs):
    return field.assign_coords(time=("time", values, attrs))


def series(days, bounds=None, **attrs):
    """One cell whose value is the number of the step."""
    attrs = {"units": "days since 2010-01-01", **attrs}
    coords = {"time": ("time", days, attrs), "lat": [0.0], "lon": [0.0]}
    values = np.arange(len(days), dtype=float)[:, None, None]
    dataset = xr.Dataset({"v": (("time", "lat", "lon"), values)}, coords)
    return dataset if bounds is None else dataset.assign(time_bnds=(("time", "nv"), bounds))


@pytest.mark.parametrize("year", [2010, 1500, 2])
@pytest.mark.parametrize(
    "calendar", ["standard", "proleptic_gregorian", "julian", "noleap", "366_day", "360_day"]
)
def test_calendars(field, summer, read, calendar, year):
    dates = [cftime.datetime(year - 1 + m // 12, m % 12 + 1, 1, calendar=calendar) for m in MONTHS]
    units = "hours since 0001-01-01 00:00:0.0"
    field = timed(field, cftime.date2num(dates, units, calendar), units=units, calendar=calendar)
    result = read(field, years=year, months="4-9")
    assert_allclose(result["observed"][0], summer)
    time = result["time"].attrs
    start, end = cftime.num2date(result["time_bnds"].values[0], time["units"], time["calendar"])
    assert (start.year, start.month, start.day, end.month, end.day) == (year, 4, 1, 10, 1)


@pytest.mark.parametrize(
    ("values", "attrs"),
    [
        (588.5 + MONTHS, {"units": "months since 1960-01-01", "calendar": "360"}),
        (MONTHS, {"units": "months since 2009-1"}),
        (np.float32(MONTHS / 12), {"units": "years since 2009-01-01"}),
        (2009 + (MONTHS + 0.5) / 12, {"units": "year A.D."}),
        ((2009 + MONTHS / 12).round(2), {}),
        (200901 + MONTHS // 12 * 100 + MONTHS % 12, {}),
        (20090116.5 + MONTHS // 12 * 1e4 + MONTHS % 12 * 100, {"units": "day as %Y%m%d.%f"}),
        ([f"{2009 + m // 12}-{m % 12 + 1:02}" for m in MONTHS], {}),
    ],
)
def test_time_without_plain_cf_units(field, summer, read_saved, values, attrs):
    assert_allclose(read_saved(timed(field, values, **attrs), **SUMMER)["observed"][0], summer)


def test_step_numbers_are_not_taken_for_years(field, read):
    field = timed(field, MONTHS)
    with pytest.raises(InputError, match="cannot read time as dates"):
        read(field)
    chosen = read(field, select="time=3")
    assert_array_equal(chosen["observed"][0], field["tas"][3])
    assert chosen.attrs["period"] == ""


def test_stamps_at_the_end_of_their_period(read):
    edges = 30.0 * np.arange(25)
    monthly = series(edges[1:], np.c_[edges[:-1], edges[1:]], calendar="360_day")
    assert read(monthly, years=2010, months=12)["observed"].item() == 11
    annual = series([365, 730], [[0, 365], [365, 730]])
    assert read(annual, years=2010)["observed"].item() == 0


def test_a_dummy_time_counter_yields_to_the_real_time(read):
    data = series([45.0]).rename(time="time_counter")
    data["time_centered"] = data["time_counter"].variable.to_base_variable()
    data["time_counter"] = ("time_counter", [0.0], {"axis": "T"})
    assert read(data).attrs["period"] == "Feb 2010"


def test_daily_steps(read):
    daily = series(np.arange(400) + 0.5)
    assert read(daily, years=2010, months=2)["observed"].item() == np.mean(range(31, 59))
    assert read(daily).attrs["period"] == "2010"
    with pytest.raises(InputError, match="more than 4 of its 28 steps"):
        read(daily, years=2011, months=2)


def test_winter_belongs_to_the_year_it_ends_in(field, read):
    result = read(field, years="2009-2011", months="DJF")
    assert np.isnan(result["observed"][0]).all()
    assert_allclose(result["observed"][1], field["tas"].values[11:14].mean(axis=0))
    assert_array_equal(result["year"], [2009, 2010, 2011])
    assert result.attrs["period"] == "Dec–Feb 2009–2011"


def test_seasonal_steps(read):
    summers = series([180, 545], [[90, 273], [455, 638]])
    assert_array_equal(read(summers, years="2010-2011")["observed"].values.ravel(), [0, 1])
    assert read(summers, months="4-9").attrs["period"] == "Apr–Sep 2011"
    for keys in ({"months": "JJA"}, {"months": "1-12"}, {"monthly": True}):
        with pytest.raises(InputError, match="steps are 6-monthly"):
            read(summers, **keys)


def test_annual_steps_cannot_give_a_season(read):
    with pytest.raises(InputError, match="steps are annual"):
        read(series([181, 546, 911]), months="JJA")


def test_min_fraction_counts_the_steps_that_the_file_lacks(field, read):
    field["tas"][15, 0, 0] = field["tas"][15:17, 0, 1] = np.nan
    result = read(field, **SUMMER)["observed"][0]
    assert_allclose(result[0, :2], [field["tas"][16:21, 0, 0].mean(), np.nan])
    with pytest.raises(InputError, match="more than 2 of its 6 steps"):
        read(field.isel(time=slice(17)), **SUMMER)


def test_default_year_is_the_last_complete_one(field, read):
    assert read(field.isel(time=slice(33))).attrs["period"] == "2010"
    assert read(field.isel(time=slice(33)), months="JJA").attrs["period"] == "Jun–Aug 2011"
    field["tas"][30:] = np.nan
    assert read(field).attrs["period"] == "2010"


@pytest.mark.parametrize("keys", [{"years": 2012}, {"baseline": "1961-2010"}])
def test_years_outside_the_file(field, read, keys):
    with pytest.raises(InputError, match="Jan 2009 to Dec 2011"):
        read(field, **keys)


def test_no_date_is_invented(field, read):
    with pytest.raises(InputError, match="no dates, so `years`"):
        read(field.isel(time=0, drop=True), years=2010)


def test_monthly_series_keeps_its_empty_months(field, read):
    result = read(field.drop_isel(time=13), years="2010-2011", monthly=True)
    expected = field["tas"].values[12:].copy()
    expected[1] = np.nan
    assert_array_equal(result["observed"], expected)
    assert_array_equal(result["month"], np.tile(np.arange(1, 13), 2))


def test_a_gap_does_not_alias_the_seasonal_cycle(field, read, caplog):
    cycle = 280 + 20 * np.cos(MONTHS * np.pi / 6) + MONTHS // 12
    field["tas"][:] = cycle[:, None, None]
    field["tas"][24, 0, 0] = np.nan
    result = read(field, years=2011, baseline="2009-2010")
    assert_allclose(result["observed"], 1.5)
    assert result.attrs["is_anomaly"] == 1
    assert "absolute" not in caplog.text
    assert read(field, years=2011).attrs["is_anomaly"] == 0
    assert "changing coverage" in caplog.text


def test_anova_is_the_least_squares_fit(read):
    rng = np.random.default_rng(0)
    years = 12
    cells = 8
    values = rng.normal(size=(years, cells)) + np.arange(years)[:, None] + 10 * np.arange(cells)
    values[:-1][rng.random((years - 1, cells)) < 0.4] = np.nan
    year, cell = np.nonzero(~np.isnan(values))
    sum_to_zero = np.vstack([np.eye(years - 1), -np.ones(years - 1)])
    design = np.hstack([np.eye(cells)[cell], sum_to_zero[year]])
    normals = np.linalg.lstsq(design, values[year, cell])[0][:cells]

    coords = {"year": 2000 + np.arange(years), "lat": [0], "lon": np.arange(cells)}
    data = xr.DataArray(values[:, None], coords)
    anova = read(data, baseline="2000-2011", baseline_method="anova")
    assert_allclose(anova["observed"][0, 0], values[-1] - normals)
    plain = read(data, baseline="2000-2011")
    assert_allclose(plain["observed"][0, 0], values[-1] - np.nanmean(values, axis=0))
