"""How a record is prepared, weighed and given its sd, against sums worked by hand."""

from dataclasses import replace

import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from crugp.learning import history as histories
from crugp.learning.history import History, choose_places, season_weights
from crugp.learning.procedure import step_weights
from crugp.learning.spread import Spread, log_variances
from crugp.model.sites import Sites

POINTS = oracle.grid(0, 50, 30, 70)
NAN = np.nan


def record(values, years=None, months=0, errors=0.0):
    values = np.array(values, float)
    steps, places = values.shape
    return History(
        sites=Sites.on_sphere(POINTS[:places]),
        anchors=places,
        values=values,
        station_share=np.ones(values.shape),
        error_variance=np.broadcast_to(errors, values.shape),
        years=np.arange(steps) + 1901 if years is None else np.array(years),
        months=np.resize(months, steps),
    )


def test_seasons_are_weighed_by_the_short_way_round_the_year():
    months = np.arange(1, 13)
    apart = [[min(abs(a - b), 12 - abs(a - b)) for b in months] for a in months]
    weights = season_weights(months, 2.0)
    assert_allclose(weights, np.exp(-np.square(apart) / 8))
    assert weights[0, 11] == weights[0, 1] == pytest.approx(np.exp(-1 / 8))


def test_a_month_with_no_values_is_no_season():
    assert_array_equal(record([[1, NAN], [NAN, NAN], [2, 3]], months=[7, 8, 1]).seasons, [1, 7])


def test_centring_takes_one_number_from_each_month():
    history = record([[1, 3], [10, NAN], [5, 7], [20, 30]], months=[1, 2])
    assert_allclose(history.centred().values, [[-3, -1], [-10, NAN], [1, 3], [0, 10]])


def test_anomalies_have_each_site_s_unbiased_variance():
    values = np.random.default_rng(0).normal(5, 2, (12, 3))
    values[:4, 0] = NAN
    values[2:, 2] = NAN
    anomalies = record(values, months=[1, 7]).as_anomalies().values
    for month in (slice(0, None, 2), slice(1, None, 2)):
        assert_allclose(np.nanmean(anomalies[month], 0), 0, atol=1e-12)
        variance = np.nanvar(values[month, :2], 0, ddof=1)
        assert_allclose(np.nanmean(anomalies[month] ** 2, 0), [*variance, 0], atol=1e-12)


def test_the_lasting_share_is_that_of_the_sites_means():
    # Site means of ±3, and a sample variance of 2 within each, in a mean square of 10.
    assert record([[4, -2], [2, -4]]).lasting_share() == pytest.approx(1 - 2 / 10)


def test_standardising_divides_by_the_sd_of_the_step_s_season():
    history = record([[2, 6], [8, 5]], months=[12, 3], errors=4.0)
    divided = history.standardised(np.array([[4.0, 5.0], [2.0, 3.0]]))
    assert_allclose(divided.values, [[1, 2], [2, 1]])
    assert_allclose(divided.error_variance, [[1, 4 / 9], [1 / 4, 4 / 25]])


def test_the_drift_is_a_mean_over_five_years_that_favours_quiet_sites():
    rng = np.random.default_rng(0)
    years = np.array([1901, 1901, 1904, 1911, 1912, 1930])
    values = rng.standard_normal((6, 3)) * [0.1, 1, 3] + 0.1 * (years[:, None] - 1900)
    values[1, 0] = values[4, 2] = NAN
    centred = values - np.nanmean(values)
    sd = np.sqrt(np.nanmean(centred**2, 0))
    found = record(values, years).without_drift().values
    seen = np.isfinite(values)
    for step, year in enumerate(years):
        weights = np.outer(np.exp(-((years - year) ** 2) / 50), 1 / (sd + sd.mean() / 5))
        drift = np.average(centred[seen], weights=weights[seen])
        assert_allclose(found[step], centred[step] - drift)


def with_counts(counts, places=20):
    return record(np.where(np.arange(places) < np.array(counts)[:, None], 1.0, NAN))


def test_steps_weigh_as_their_coverage_squared_down_to_a_half():
    assert_allclose(step_weights(with_counts([9, 10, 15] + [20] * 12))[:4], [0, 0.25, 0.5625, 1])


def test_a_full_step_is_one_that_ten_years_reach():
    assert_allclose(step_weights(with_counts([8, 10] + [20] * 9))[:3], [0.64, 1, 1])


def test_a_tenth_of_the_steps_are_full_in_a_long_record():
    weights = step_weights(with_counts([8] * 100 + [10] * 88 + [20] * 12))
    assert_allclose(weights[[0, 100, -1]], [0.64, 1, 1])


def test_only_the_anchors_count_towards_a_step_s_weight():
    history = replace(with_counts([10] + [20] * 12), anchors=10)
    assert_allclose(step_weights(history), 1)


def test_of_two_places_within_100_m_the_longer_record_is_the_anchor():
    points = np.array([[0, 0], [0.0005, 0], [0.002, 0], [9, 9]])
    anchors, clusters = choose_places(points, np.array([10, 40, 20, 30]))
    assert anchors.tolist() == [1, 3, 2] and not len(clusters)


@pytest.mark.parametrize(("most", "expected"), [(81, range(81)), (80, range(0, 81, 2))])
def test_places_are_thinned_only_as_far_as_the_limit_asks(monkeypatch, most, expected):
    monkeypatch.setattr(histories, "MOST_ANCHORS", most)
    on_the_equator = np.column_stack([np.arange(81.0), np.zeros(81)])
    anchors, clusters = choose_places(on_the_equator, np.ones(81, int))
    assert anchors.tolist() == list(expected)
    assert set(clusters) == set(range(81)) - set(expected)


def test_thinning_comes_close_to_the_limit_and_clusters_lie_round_anchors(monkeypatch):
    monkeypatch.setattr(histories, "MOST_ANCHORS", 30)
    # The longest records are at one end, so the first places in order are no fair sample.
    points = np.column_stack([np.linspace(0, 60, 3000), np.zeros(3000)])
    anchors, clusters = choose_places(points, np.arange(3000, 0, -1))
    assert len(anchors) == 30
    assert points[anchors, 0].max() < 59
    assert np.abs(clusters[:, None] - anchors).min(1).max() < 60
    assert 11 * 59 < len(clusters) <= 12 * 59


def test_a_log_variance_is_corrected_by_the_moments_of_a_log_chi_square():
    # Ten values count as six independent ones.
    logs, noise = log_variances(record(np.resize([2, -2], (10, 1))), np.ones(10, bool))
    draws = np.log(np.random.default_rng(0).chisquare(6, 400_000) / 6)
    assert logs.item() == pytest.approx(np.log(4) - draws.mean(), abs=3e-3)
    assert noise.item() == pytest.approx(draws.var(), abs=3e-3)


def relative_variances(history, is_used=True):
    """Over the first anchor's, which cancels the bias where the weights are alike."""
    logs = log_variances(history, np.broadcast_to(is_used, len(history.years))).logs
    return np.exp(logs - logs[:, :1])


def test_known_errors_come_off_a_variance_but_leave_a_tenth():
    history = record(np.full((10, 3), 2), errors=np.array([0.0, 1.0, 9.0]))
    assert_allclose(relative_variances(history), [[1, 0.75, 0.1]])


def test_values_with_large_errors_count_less_in_a_variance():
    # The mean square is 5, so the second value weighs (5 / (5 + 5))² of the first. So few values
    # count as one, at both anchors.
    history = record([[1, 1], [NAN, 3]], errors=np.array([[0, 0], [0, 5.0]]))
    assert_allclose(relative_variances(history), [[1, (1 + (9 - 5) / 4) / 1.25]])


def test_a_variance_borrows_from_the_months_beside_it_across_the_new_year():
    history = record([[1, 3], [1, 1], [1, 10]], months=[12, 1, 6])
    beside = np.exp(-0.5)
    expected = [(1 + 9 * beside) / (1 + beside), 100, (9 + beside) / (1 + beside)]
    assert_allclose(relative_variances(history)[:, 1], expected, rtol=1e-3)


def test_a_place_with_no_values_has_no_variance_and_a_still_one_has_a_floor():
    history = record([[1, 1, 1, 1e-9, NAN], [1, 1, 1, 1e-9, 5]])
    assert_allclose(relative_variances(history, [True, False]), [[1, 1, 1, 1e-3, NAN]])


@pytest.fixture(scope="module")
def true_sd():
    return np.exp((POINTS[:, 1] - 50) / 20)


def test_smoothing_beats_each_place_s_own_sd_and_fills_what_is_left_out(true_sd):
    values = true_sd * np.random.default_rng(0).standard_normal((20, 80))
    values[10:, 33] = NAN
    spread = Spread(record(values), np.ones(20))
    own_error = np.log(np.nanstd(values, 0) / true_sd).std()
    assert np.log(spread.sd[0] / true_sd).std() < own_error / 2
    assert np.log(spread.sd[0] / true_sd).mean() == pytest.approx(0, abs=0.06)
    assert spread.without(np.arange(20) < 10, 0)[33] == pytest.approx(true_sd[33], rel=0.2)
    assert_array_equal(spread.without(np.ones(20, bool), 0), spread.sd[0])
    assert_allclose(spread.without(np.zeros(20, bool), 0), spread.sd[0])


def test_the_smoothness_is_fitted_to_how_the_variances_differ():
    rng = np.random.default_rng(2)
    values = rng.standard_normal((300, 80))
    weights = np.ones(300)
    assert Spread(record(values), weights).smoothness.local_variance < 0.02
    # The log variances are independent, with a variance of one.
    patchy = Spread(record(values * np.exp(rng.standard_normal(80) / 2)), weights).smoothness
    assert patchy.local_variance == pytest.approx(1, rel=0.35)
    assert patchy.local_range < 300


def test_a_long_record_does_not_seem_to_vary_more_for_its_noisy_start(true_sd):
    values = true_sd * np.random.default_rng(1).standard_normal((120, 80))
    values[:60] *= 3
    values[:60, 40:] = NAN
    sd = Spread(record(values), np.arange(120) >= 80).sd[0]
    assert (sd / true_sd)[:40].mean() == pytest.approx(1, abs=0.07)
    assert (sd / true_sd)[40:].mean() == pytest.approx(1, abs=0.07)
