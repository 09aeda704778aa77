"""Heavy tails: their law, how they are learned, and the intervals and scores that have them."""

from pathlib import Path

import climate
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import crugp
from crugp.errors import InputError
from crugp.inference.tails import Tails
from crugp.learning.heaviness import fit_heaviness
from crugp.learning.procedure import adapt, learn
from crugp.output.learned_file import learned_of, read_covariance, write_covariance

FIVE = stats.t(5, scale=(3 / 5) ** 0.5)
SAVED_IN_FORMAT_1 = Path(__file__).parents[1] / "release/0.1.0-c9ce17f/written/covariance.nc"


def test_normal_draws_become_those_of_a_t_with_unit_variance():
    z = np.linspace(-6, 6, 1000).reshape(10, 100)
    assert FIVE.var() == pytest.approx(1)
    assert_allclose(Tails(1 / 5).from_normal(z), FIVE.ppf(stats.norm.cdf(z)), rtol=1e-4)
    assert (np.diff(Tails(1 / 4).from_normal(np.linspace(-8.4, 8.4, 100_001))) > 0).all()
    assert_array_equal(Tails().from_normal(z), z)


@pytest.mark.parametrize("freedom", [5, 10, np.inf])
def test_the_degrees_of_freedom_are_found_whatever_the_scale_and_one_bad_value(freedom):
    z = 3 * stats.t(freedom).rvs(20_000, random_state=0)
    z[0] = 1e6
    assert fit_heaviness(z) == pytest.approx(1 / freedom, abs=0.02)


def test_a_few_errors_leave_the_tails_normal():
    assert fit_heaviness(stats.t(3).rvs(50, random_state=0)) == 0
    assert fit_heaviness(np.zeros(1000)) == 0


def test_a_record_gets_the_tails_that_it_has(history_of, learned):
    normal = climate.simulate(climate.POINTS, [1] * 200)
    # A field over the root of one χ²/ν is a multivariate t, and so are its kriging errors.
    heavy = normal / np.sqrt(np.random.default_rng(2).chisquare(5, (200, 1)) / 5)
    assert learned.tail_heaviness < 0.04
    assert learn(history_of(heavy)).tail_heaviness == pytest.approx(1 / 5, abs=0.06)
    assert adapt(learned, history_of(heavy)).tail_heaviness == pytest.approx(1 / 5, abs=0.06)
    normal[30, 40] = 25
    assert adapt(learned, history_of(normal)).tail_heaviness < 0.04
    # In learning it also spoils its place's sd, which makes the errors a little uneven in truth.
    assert learn(history_of(normal[:80])).tail_heaviness < 0.1


@pytest.fixture(scope="module")
def record():
    data = 6 + climate.record(15)
    return data.where((data.lon < 30) | (data.time.dt.year < 1985)).assign_attrs(units="mm")


@pytest.fixture(scope="module")
def saved(record):
    return crugp.fit(record, covariance="learned", years=1985).covariance


@pytest.mark.parametrize(
    "keys",
    [
        {"intervals": "normal"},
        {"intervals": "exact", "support": "cell"},
        {"method": "hmc", "chains": 2, "warmup": 20, "draws": 20},
    ],
)
def test_intervals_at_places_have_the_tails_and_area_means_do_not(record, saved, keys):
    keys = keys | {"covariance": "learned", "years": 1985, "level": 0.99}
    normal_fit = crugp.fit(record, learn_from=saved.assign(tail_heaviness=0.0), **keys)
    heavy_fit = crugp.fit(record, learn_from=saved.assign(tail_heaviness=0.2), **keys)
    normal = normal_fit.predict()
    heavy = heavy_fit.predict()
    assert_array_equal(heavy.estimate, normal.estimate)
    assert_array_equal(heavy.sd, normal.sd)
    stretch = FIVE.ppf(0.995) / stats.norm.ppf(0.995)
    for end in ("lower", "upper"):
        expected = stretch * (normal[end] - normal.estimate)
        assert_allclose(heavy[end] - heavy.estimate, expected, rtol=1e-4)
    assert_array_equal(heavy_fit.area_means().upper, normal_fit.area_means().upper)


def test_the_tails_are_given_before_a_transform_is_undone(record, saved):
    keys = {"method": "kile", "covariance": "learned", "years": 1985, "level": 0.99}
    heavy = saved.assign(tail_heaviness=0.2)
    plain = crugp.interpolate(record, learn_from=heavy, **keys)
    squares = (record**2).assign_attrs(units="mm")
    of_roots = crugp.fit(squares, transform="sqrt", **keys).covariance
    of_roots = of_roots.assign(tail_heaviness=0.2)
    rooted = crugp.interpolate(squares, transform="sqrt", learn_from=of_roots, **keys)
    assert_allclose(rooted.upper**0.5, plain.estimate + FIVE.ppf(0.995) * plain.sd, rtol=1e-3)


def test_a_file_of_format_1_has_normal_tails_and_is_written_back_as_it_was(tmp_path):
    read = read_covariance(SAVED_IN_FORMAT_1, "old")
    assert learned_of(read).tail_heaviness == 0
    write_covariance(tmp_path / "again.nc", read)
    again = xr.load_dataset(tmp_path / "again.nc")
    xr.testing.assert_identical(again, xr.load_dataset(SAVED_IN_FORMAT_1))


def test_a_new_file_needs_its_tails_and_may_hold_other_variables(saved):
    assert saved.crugp_covariance_format == 2
    more = saved.assign(note=("line", ["text"]), gaps=("line", [np.nan]))
    assert {"note", "gaps"} <= set(read_covariance(more, "more"))
    for damaged in (saved.drop_vars("tail_heaviness"), saved.assign(tail_heaviness=0.5)):
        with pytest.raises(InputError, match="is damaged"):
            read_covariance(damaged, "new")
    with pytest.raises(InputError, match="another version"):
        read_covariance(saved.assign_attrs(crugp_covariance_format=3), "later")
