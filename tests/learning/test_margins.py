"""The variance that is added where little or nothing was learned, against simulated truths."""

from dataclasses import replace

import climate
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose

from crugp import gp
from crugp.covariance.learned.model import Unseen
from crugp.covariance.learned.terms import learned_terms
from crugp.learning import procedure
from crugp.learning.excess import ClaimedErrors, fit_excess
from crugp.learning.short_records import Unshown
from crugp.learning.transfer import transfer_factor
from crugp.output.learned_file import covariance_dataset, learned_of, read_covariance

POINTS = climate.POINTS


def claimed_errors(z, gains=None, sites=None):
    nowhere = np.zeros(len(z), int)
    return ClaimedErrors(z, gains, steps=nowhere, sites=nowhere if sites is None else sites)


def simulate(matrix, years, seed=0):
    draws = np.random.default_rng(seed).standard_normal((years, len(matrix)))
    return draws @ np.linalg.cholesky(matrix).T


def kriging_variances(learned, points, truth, is_seen):
    """The true and the claimed variance of ordinary kriging's error at each place not seen."""
    terms = learned_terms(learned, None, 0, is_exact=False, is_mean_known=False)
    covariance = gp.Model(terms).covariance
    matrix = covariance.matrix(gp.Sites.on_sphere(points), covariance.named(()))
    with_level = matrix[is_seen] + 1e4
    errors = -np.eye(len(points))[~is_seen]
    errors[:, is_seen] = np.linalg.solve(with_level[:, is_seen], with_level[:, ~is_seen]).T
    return [np.diag(errors @ each @ errors.T) for each in (truth, matrix)]


def test_an_excess_is_found_despite_a_bad_value_and_is_never_negative():
    rng = np.random.default_rng(0)
    gains = rng.random((2, 40_000)) * [[1], [20]]
    normal = rng.standard_normal(40_000)
    z = normal * np.sqrt(1 + [0.8, 0.03] @ gains)
    z[0] = 1e5
    weights = np.ones(len(z))
    assert fit_excess(claimed_errors(z, gains), weights) == pytest.approx((0.8, 0.03), rel=0.15)
    assert fit_excess(claimed_errors(0.8 * normal, gains), weights) == (0, 0)


def test_what_whole_groups_share_is_no_excess():
    rng = np.random.default_rng(0)
    groups = np.arange(40_000) % 2
    gains = np.array([rng.random(40_000) + groups, rng.random(40_000)])
    errors = claimed_errors(rng.standard_normal(40_000) * (1 + groups), gains)
    weights = np.ones(40_000)
    assert fit_excess(errors, weights).variance > 1
    assert max(fit_excess(errors, weights, groups)) < 0.1


def test_what_short_records_have_not_shown_is_a_posterior_covariance(history_of):
    values = np.ones((10, len(POINTS)))
    values[:6, :20] = np.nan
    values[:9, 20:30] = np.nan
    prior = oracle.covariance("exponential", POINTS, POINTS, 2.0, 1e-3)
    eigenvalues, modes = np.linalg.eigh(prior)
    whitener = modes / np.sqrt(eigenvalues) @ modes.T
    shortfalls, root = Unshown.of(history_of(values), np.ones(10), whitener, variance=2.0)
    expected = np.repeat([0.6, 0.9, 0.0], [20, 10, 50])
    assert_allclose(shortfalls, expected)
    shown = prior + np.diag(2 * expected / (1 - expected))
    loadings = prior @ whitener @ root.T
    assert_allclose(loadings @ loadings.T, prior - prior @ np.linalg.solve(shown, prior), atol=1e-9)


def test_short_records_from_poorer_stations_get_wider_intervals_than_long_ones(history_of):
    is_short = np.random.default_rng(0).random(len(POINTS)) < 0.4
    truth = oracle.covariance("matern32", POINTS, POINTS, 1.0, 1 / 1200)
    truth += np.diag(np.where(is_short, 0.25, 0.02))
    values = simulate(truth, 80)
    values[np.ix_(np.arange(80) % 4 > 0, is_short)] = np.nan
    learned = procedure.learn(history_of(values))
    is_seen = ~is_short & (np.arange(len(POINTS)) % 2 == 0)
    true, claimed = kriging_variances(learned, POINTS, truth, is_seen)
    for kind in (is_short, ~is_short):
        assert (true / claimed)[kind[~is_seen]].mean() == pytest.approx(1, abs=0.2)
    assert learned.is_valid()


@pytest.fixture(scope="module")
def stations():
    """A dense network in a smooth field. Each station has its own share of three inversions."""
    rng = np.random.default_rng(0)
    points = rng.uniform([0, 45], [6, 49], (240, 2))
    smooth = oracle.covariance("matern32", points, points, 1.0, 1 / 800)
    loadings = 0.15 * rng.standard_normal((len(points), 3))
    return points, smooth + 0.02 * np.eye(len(points)), loadings @ loadings.T


IS_KNOWN = np.arange(240) < 120


@pytest.fixture(scope="module")
def of_stations(stations, history_of):
    points, plain, inversions = stations
    values = simulate(plain + inversions, 100)[:, IS_KNOWN]
    return procedure.learn(history_of(values, gp.Sites.on_sphere(points[IS_KNOWN])))


def test_intervals_are_honest_both_at_stations_never_seen_and_at_known_ones(stations, of_stations):
    points, plain, inversions = stations
    is_seen = np.arange(len(points)) < 80
    true, claimed = kriging_variances(of_stations, points, plain + inversions, is_seen)
    is_known = IS_KNOWN[~is_seen]
    assert true[~is_known].mean() > 2 * true[is_known].mean()
    for kind in (is_known, ~is_known):
        assert (true / claimed)[kind].mean() == pytest.approx(1, abs=0.2)


def test_what_stations_share_stays_at_their_sites(stations, of_stations, history_of, monkeypatch):
    points, plain, inversions = stations
    truth = plain + inversions
    monkeypatch.setattr("crugp.learning.site_variance._GAIN_NEEDED", 0.0)
    values = simulate(truth, 100)[:, IS_KNOWN]
    smooth = procedure.learn(history_of(values, gp.Sites.on_sphere(points[IS_KNOWN])))
    assert smooth.background.site_variance == 0 < of_stations.background.site_variance
    is_seen = np.arange(len(points)) < 80
    before, _ = kriging_variances(smooth, points, truth, is_seen)
    after, _ = kriging_variances(of_stations, points, truth, is_seen)
    for kind in (IS_KNOWN, ~IS_KNOWN):
        assert after[kind[~is_seen]].mean() < before[kind[~is_seen]].mean()


def test_mere_noise_is_not_taken_into_the_field(stations, history_of):
    points, plain, _ = stations
    values = simulate(plain, 40)[:, IS_KNOWN]
    learned = procedure.learn(history_of(values, gp.Sites.on_sphere(points[IS_KNOWN])))
    assert learned.background.site_variance == 0
    assert learned.tail_heaviness < 0.04


def test_the_file_holds_what_is_added(of_stations):
    learned = replace(of_stations, unseen=Unseen(of_stations.unseen.variance + 0.3, 0.02, 40.0))
    read = learned_of(read_covariance(covariance_dataset(learned, "K", "K2", {}), "saved"))
    assert read.unseen == learned.unseen
    assert read.background == learned.background


def test_a_scale_transfers_badly_if_sparse_regions_err_more():
    # Eight far clusters, of which the first has most of the errors, and the smallest.
    embedded = np.repeat(1000 * np.eye(8), 5, axis=0)
    sites = np.concatenate([np.tile(np.arange(5), 13), np.arange(5, 40)])
    squares = np.where(sites < 5, 0.8, 1.4)
    of_dense = 0.8 / 1.4
    of_sparse = 1.4 / ((65 * 0.8 + 30 * 1.4) / 95)
    found = transfer_factor(claimed_errors(np.sqrt(squares), sites=sites), embedded)
    assert found == pytest.approx((of_dense + 7 * of_sparse) / 8)
    assert transfer_factor(claimed_errors(np.ones(100), sites=sites), embedded) == 1


def test_another_record_s_scales_allow_for_that(learned, history_of, monkeypatch):
    history = history_of(climate.simulate(POINTS, [1] * 3))
    scales = []
    for factor in (1.0, 1.5):
        monkeypatch.setattr(procedure, "transfer_factor", lambda *_, factor=factor: factor)
        scales.append(procedure.adapt(learned, history).eras[:, 0])
    assert_allclose(scales[1], 1.5 * scales[0])
