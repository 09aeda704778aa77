"""A table with a column a month gives what one with a row a month does."""

import calendar
import logging
from pathlib import Path

import pytest
import xarray as xr
from numpy.testing import assert_allclose

from crugp.config.data import DataSettings
from crugp.data.readers.tables.table import TableSource
from crugp.data.targets import build_targets
from crugp.errors import InputError

SERIES = {"years": "2020-2021", "monthly": True}
SHORT, NUMBERS = list(calendar.month_abbr)[1:], range(1, 13)
SPELLINGS = [
    " ".join(SHORT),
    " ".join(calendar.month_name).upper(),
    "Jän Feb Mrz Apr Mai Jun Jul Aug Sept. Okt Nov Dez",
    "janv. févr. mars avr. mai juin juil. août sept. oct. nov. déc.",
    "ENE FEB MAR ABR MAY JUN JUL AGO SEP OCT NOV DIC",
    "gen feb mar apr mag giu lug ago set ott nov dic",
    "J F M A M J J A S O N D",
    "I II III IV V VI VII VIII IX X XI XII",
    *(" ".join(form.format(name) for name in SHORT) for form in ("t2m_{}", "tavg{}", "{}_T")),
    *(" ".join(form.format(n) for n in NUMBERS) for form in ("{}", "M{:02}", "VALUE{}", "t_{}")),
    " ".join(f"{n:02}_{name}" for n, name in enumerate(SHORT, 1)),
]


def wide(stations, headings=SHORT):
    table = stations.pivot(index=["station", "lon", "lat", "year"], columns="month", values="temp")
    return table.set_axis(headings, axis=1)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_any_usual_spelling(read, stations, spelling):
    table = wide(stations, spelling.split())
    table.assign(Annual=table.mean(axis=1)).to_csv("wide.csv", na_rep="-99.9")
    xr.testing.assert_equal(read("wide.csv", **SERIES), read(stations, **SERIES))


@pytest.mark.parametrize("form", ["{0}-{1:02}", "{0}{1:02}", "X{0}.{1:02}", "{2} {0}"])
def test_headings_that_are_dates(read, stations, form):
    table = stations.pivot(index=["lon", "lat"], columns=["year", "month"], values="temp")
    table.columns = [form.format(year, month, SHORT[month - 1]) for year, month in table]
    xr.testing.assert_equal(read(table, **SERIES), read(stations, **SERIES))


def test_several_variables_with_units_and_every_cell_counted(read, stations, caplog):
    low, high = (wide(stations, [f"{s} {m} (°C)" for m in SHORT]) for s in ("tmin", "tmax"))
    low.join(high + 5).iloc[:, ::-1].to_csv("wide.csv")
    with caplog.at_level(logging.INFO):
        result = read("wide.csv", variable="tmax")["observed"]
    assert_allclose(result, read(stations)["observed"] + 5)
    assert result.attrs["units"] == "degC"
    assert "192 rows read: 95 used, 96 outside the period, 1 without a value" in caplog.text


def test_one_column_can_still_be_chosen_and_targets_keep_their_rows(read, stations):
    wide(stations).to_csv("wide.csv")
    result = read("wide.csv", variable="jun")
    assert_allclose(result["observed"], read(stations, months=6)["observed"])
    assert build_targets(DataSettings(target="wide.csv"), result).sizes["point"] == 16


def test_a_targets_covariate_is_that_of_its_row(stations):
    table = TableSource.of(wide(stations).assign(height=range(16)), "targets")
    assert table.column("height")[0].tolist() == list(range(16))
    with pytest.raises(InputError, match="a column a month"):
        table.column("value")


@pytest.mark.parametrize(
    ("headings", "message"),
    [
        (SHORT[9:] + SHORT[:9], "may span two years"),
        (["June", *SHORT[1:]], "June, Jun are the same month"),
        (["Jan (K)", "Feb (°C)", *SHORT[2:]], "in one unit"),
        ([f"member{n}" for n in NUMBERS], "several variables"),
        (range(12), "several variables"),
    ],
)
def test_what_may_not_be_a_calendar_year_is_refused(read, stations, headings, message):
    with pytest.raises(InputError, match=message):
        read(wide(stations, headings))


def test_a_bad_cell_is_found_by_its_line_and_column(read):
    Path("t.csv").write_text("lon,lat,year,Jun,Jul,Aug\n0,0,2000,1,2,3\n1,1,2000,4,x5,6\n")
    with pytest.raises(InputError, match=r"line 3 \(Jul\): 'x5'"):
        read("t.csv")
