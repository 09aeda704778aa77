"""A saved covariance refuses values that it does not describe, and warns of those it may not."""

import climate
import pytest

import crugp

ANOMALIES = climate.record(30)
NORMALS = 30 - 0.6 * ANOMALIES["lat"]
ABSOLUTE = (ANOMALIES + NORMALS).rename("t").assign_attrs(units="degC")
KEYS = {"covariance": "learned", "years": "1991-2000"}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    ABSOLUTE.to_netcdf(folder / "in.nc")
    fitted = crugp.fit(folder / "in.nc", baseline="1971-2000", **KEYS)
    fitted.covariance.to_netcdf(folder / "covariance.nc")
    return folder / "covariance.nc"


@pytest.mark.parametrize(
    "data",
    [
        "in.nc",
        ABSOLUTE,
        (ANOMALIES + NORMALS).rename("anomaly").assign_attrs(units="K"),
        (ANOMALIES + 280).rename("t").assign_attrs(units="K"),
    ],
)
def test_values_that_still_hold_their_normals_are_refused(saved, data):
    data = saved.with_name(data) if isinstance(data, str) else data
    with pytest.raises(crugp.InputError, match=r"not anomalies\. Set `baseline: 1971-2000`"):
        crugp.fit(data, learn_from=saved, **KEYS)


@pytest.mark.parametrize("years", ["1991-2000", *range(1971, 1991)])
def test_other_anomalies_of_the_same_climate_pass_unremarked(saved, caplog, years):
    other = climate.record(30, seed=1).rename("x").drop_attrs()
    crugp.fit(other, covariance="learned", learn_from=saved, years=years)
    assert "covariance" not in caplog.text


@pytest.mark.parametrize(("factor", "words"), [(3, "too narrow"), (1 / 3, "too wide")])
def test_another_spread_is_warned_of(saved, caplog, factor, words):
    data = (factor * ABSOLUTE).assign_attrs(ABSOLUTE.attrs)
    crugp.fit(data, learn_from=saved, baseline="1971-2000", **KEYS)
    (said,) = (record for record in caplog.records if words in record.message)
    assert said.args[1] == pytest.approx(factor, rel=0.2)


def test_other_places_are_warned_of(saved, caplog):
    crugp.fit(ANOMALIES.assign_coords(lon=ANOMALIES["lon"] + 120), learn_from=saved, **KEYS)
    assert "100% of the values lie far from every place" in caplog.text


def test_a_saved_covariance_is_found_in_the_home_folder(saved, monkeypatch):
    monkeypatch.setenv("HOME", str(saved.parent))
    at_home = crugp.interpolate(ANOMALIES, learn_from="~/covariance.nc", **KEYS)
    assert at_home["sd"].equals(crugp.interpolate(ANOMALIES, learn_from=saved, **KEYS)["sd"])
