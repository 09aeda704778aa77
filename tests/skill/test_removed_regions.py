"""Which regions a hindcast removes, and the weights and scores of what it finds there."""

import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose
from prepared import random_months, setup_for

from crugp.skill import removed_regions as regions
from crugp.skill.region_scores import ScoredErrors, place_trend_weights, summarise
from crugp.skill.removed_regions import FIRST_HALF, KEPT, WHOLE_RECORD, Removal, choose_regions

NETWORKS = {
    "grid": oracle.grid(-60, 60, -30, 30),
    "small grid": oracle.grid(0, 25, 40, 60),
    "across the dateline": np.random.default_rng(0).uniform([160, -20], [200, 20], (300, 2)),
}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", NETWORKS)
def test_about_a_quarter_is_removed_in_a_few_regions_of_each_kind(name, seed):
    places = NETWORKS[name]
    removal = Removal(choose_regions(places, seed), second_half=0)
    kinds = removal.kind_at(places)
    assert 0.2 <= np.mean(kinds != KEPT) <= (0.3 if len(places) > 100 else 0.4)
    assert min(np.mean(kinds == WHOLE_RECORD), np.mean(kinds == FIRST_HALF)) >= 0.1
    assert len(removal.regions) <= 10


def test_regions_follow_the_seed_and_each_kind_reaches_the_edge():
    places = NETWORKS["grid"]
    is_outermost = (np.abs(places) == np.abs(places).max(0)).any(1)
    kinds = [Removal(choose_regions(places, seed), 0).kind_at(places) for seed in (0, 0, 1, 2)]
    assert (kinds[0] == kinds[1]).all()
    assert (kinds[0] != kinds[2]).any()
    for found in kinds:
        assert {WHOLE_RECORD, FIRST_HALF} <= set(found[is_outermost])


def test_each_kind_loses_its_own_years_and_nothing_else():
    data = random_months(np.arange(2.5, 50, 5), np.arange(32.5, 70, 5), months=48, seen=0.9)
    data[12:, 0] = np.nan
    record = setup_for(data).observations
    places = regions.well_observed_places(record)
    assert len(places) == 70
    removal = Removal(choose_regions(places, seed=0), second_half=2003)
    lon, lat = np.meshgrid(data["lon"], data["lat"])
    kinds = removal.kind_at(np.column_stack([lon.ravel(), lat.ravel()])).reshape(lon.shape)
    expected = data.values.copy()
    expected[:, kinds == WHOLE_RECORD] = np.nan
    expected[:24, kinds == FIRST_HALF] = np.nan
    assert_allclose(removal.kept_of(record)["observed"], expected)
    removed = np.where(np.isnan(expected), data, np.nan)
    assert_allclose(removal.removed_of(record)["observed"], removed)


def test_a_trends_error_is_that_of_the_filled_series_over_the_years_that_the_place_has():
    rng = np.random.default_rng(0)
    years = np.arange(1901, 1941)
    truth, estimate = rng.standard_normal((2, 40, 4))
    has_mean = rng.random((40, 4)) < [0.8, 0.8, 0.3, 0.9]
    has_mean[:17, 3] = False
    is_removed = (years[:, None] < 1921) | np.array([True, False, True, False])
    found = np.sum(place_trend_weights(years, has_mean, is_removed) * (estimate - truth), axis=0)
    filled = np.where(is_removed, estimate, truth)
    for place in (0, 1):
        own = has_mean[:, place]
        slopes = [np.polyfit(years[own], each[own, place], 1)[0] for each in (filled, truth)]
        assert_allclose(found[place], 10 * (slopes[0] - slopes[1]))
    assert not found[2:].any()  # One record is too short, and the other has lost too little.


def test_the_scores_are_of_the_chosen_places_that_have_an_error():
    error = np.array([[3.0, np.nan, 50, np.nan], [-1.0, 1.0, 50, np.nan]])
    errors = ScoredErrors(error, sd=np.full((2, 4), 2.0), inside=np.abs(error) < 2)
    found = summarise(errors, np.array([True, True, False, True]), np.array([0, 0, 1, 2]))
    rmse = (11 / 3) ** 0.5
    assert found == pytest.approx(
        {"n": 3, "rmse": rmse, "bias": 1, "coverage": 2 / 3, "rms_z": rmse / 2}
        | {"places": 2, "regions": 1}
    )
