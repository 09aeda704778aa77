"""What is learned, against a simulated truth."""

import climate
import numpy as np
import oracle
import pytest

from crugp import gp
from crugp.covariance.learned.terms import learned_terms
from crugp.learning import history as histories
from crugp.learning.departures import ValueCovariance, summed_departure
from crugp.learning.procedure import adapt, learn

POINTS = climate.POINTS
SEEN = (POINTS[:, 0] < 15) | (np.arange(len(POINTS)) % 17 == 0)


def operator(matrix, seen=SEEN):
    """Ordinary kriging's errors in the gaps, as a matrix on all the values."""
    size = seen.sum()
    system = np.block([[matrix[seen][:, seen], np.ones((size, 1))], [np.ones(size), 0]])
    weights = np.linalg.solve(system, np.vstack([matrix[seen][:, ~seen], np.ones((~seen).sum())]))
    errors = -np.eye(len(seen))[~seen]
    errors[:, seen] = weights[:-1].T
    return errors


def matrix_of(learned, year=None, sites=None, is_exact=False):
    terms = learned_terms(learned, year, 0, is_exact=is_exact, is_mean_known=False)
    covariance = gp.Model(terms).covariance
    return covariance.matrix(sites or gp.Sites.on_sphere(POINTS), covariance.named(()))


def variances(errors, matrix):
    return np.einsum("ij,jk,ik->i", errors, matrix, errors)


@pytest.mark.parametrize("missing", [0.15, 0.6])  # Few gaps take another way than many.
def test_one_step_of_em_is_the_expected_outer_product(history_of, missing):
    rng, points = np.random.default_rng(0), POINTS[:12]
    values = rng.standard_normal((7, 12))
    values[2:][rng.random((5, 12)) < missing] = np.nan
    values[:, 3] = np.nan
    weights, prior = rng.random(7), oracle.covariance("exponential", points, points, 1.0, 1e-3)
    total = prior + 0.3 * np.eye(12)
    expected = np.zeros((12, 12))
    for weight, row in zip(weights, values, strict=True):
        seen = np.isfinite(row)
        gain = total[:, seen] @ np.linalg.inv(total[seen][:, seen])
        expected += weight * (np.outer(*[gain @ row[seen]] * 2) - gain @ total[seen])
    history = history_of(values, gp.Sites.on_sphere(points), share=0.5, errors=0.1)
    found = summed_departure(history, weights, ValueCovariance(prior, np.full(12, 0.4)), total)
    np.testing.assert_allclose(found, expected, atol=1e-10)


def test_it_finds_the_sd_and_the_seesaw(learned):
    truth, matrix = climate.true_covariance(POINTS), matrix_of(learned)
    assert np.abs(np.log(matrix.diagonal() / truth.diagonal()) / 2).mean() < 0.1
    west, east = POINTS[:, 0] < 10, POINTS[:, 0] > 40
    assert matrix[west][:, east].mean() < 0


def test_its_errors_in_gaps_are_near_the_best_and_as_it_says(learned):
    truth, matrix = climate.true_covariance(POINTS), matrix_of(learned)
    actual, claimed = (variances(operator(matrix), each) for each in (truth, matrix))
    best = variances(operator(truth), truth).mean()
    stationary = oracle.covariance("matern32", POINTS, POINTS, 1.0, 1 / 1200) + 0.02 * np.eye(80)
    assert actual.mean() < best + 0.6 * (variances(operator(stationary), truth).mean() - best)
    for zone in (POINTS[~SEEN, 1] < 50, POINTS[~SEEN, 1] > 50):
        assert (actual / claimed)[zone].mean() == pytest.approx(1, abs=0.2)
    gap_mean = operator(matrix).mean(0, keepdims=True)
    assert variances(gap_mean, truth) / variances(gap_mean, matrix) == pytest.approx(1, abs=0.4)


def test_units_and_offsets_do_not_matter(history_of):
    values, sites = climate.simulate(POINTS[:30], [1] * 20), gp.Sites.on_sphere(POINTS[:30])
    plain, other = (learn(history_of(each, sites)) for each in (values, 1e4 * values + 3e5))
    np.testing.assert_allclose(matrix_of(other) / 1e8, matrix_of(plain), atol=0.01)


def test_known_errors_are_not_learned_as_climate(history_of):
    rng, values = np.random.default_rng(2), climate.simulate(POINTS, [1] * 60)
    errors = rng.uniform(0.05, 0.5, values.shape)
    noisy = values + np.sqrt(errors) * rng.standard_normal(values.shape)
    told, untold = (learn(history_of(noisy, errors=known)) for known in (errors, 0.0))
    south = POINTS[:, 1] < 40
    truth = climate.true_covariance(POINTS).diagonal()[south].mean()
    assert matrix_of(told).diagonal()[south].mean() == pytest.approx(truth, rel=0.25)
    assert matrix_of(untold).diagonal()[south].mean() > truth + 0.2


def test_noisier_years_get_their_noise(history_of):
    values = climate.simulate(POINTS, [1] * 80)
    values[:25] += 0.5 * np.random.default_rng(3).standard_normal((25, len(POINTS)))
    values[:25, ::2] = values[:25, 1::6] = np.nan
    learned = learn(history_of(values))
    assert learned.era(1908).noise > 0.1 > 5 * learned.era(1970).noise
    for year, noise in ((1908, 0.25), (1970, 0.0)):
        truth, matrix = (
            climate.true_covariance(POINTS) + noise * np.eye(80),
            matrix_of(learned, year),
        )
        errors = operator(matrix, np.arange(80) % 6 == 3)
        assert (variances(errors, truth) / variances(errors, matrix)).mean() == pytest.approx(
            1, abs=0.2
        )


def test_another_record_gets_its_own_scale_and_noise(learned, history_of):
    values = 2 * climate.simulate(POINTS, [1] * 30, seed=5)
    values += 0.4 * np.random.default_rng(3).standard_normal(values.shape)
    era = adapt(learned, history_of(values)).era(None)
    assert era.scale / learned.era(None).scale == pytest.approx(4, rel=0.2)
    assert era.noise == pytest.approx(0.16, rel=0.4)


def test_thin_cells_get_larger_errors_and_kile_a_fair_nugget(history_of):
    rng, inside = np.random.default_rng(4), 6
    stations = (POINTS[:, None] + rng.uniform(-2.5, 2.5, (len(POINTS), inside, 2))).reshape(-1, 2)
    readings = climate.simulate(stations, [1] * 120).reshape(120, -1, inside)
    counts = rng.choice([1, inside], readings.shape[:2])
    values = np.where(counts == 1, readings[..., 0], readings.mean(-1))
    learned = learn(history_of(values[:60], gp.Sites.in_cells(POINTS, 5), share=1 / counts[:60]))
    thin, full = (
        matrix_of(learned, sites=gp.Sites.in_cells(POINTS, 5, m)).diagonal() for m in (1, inside)
    )
    scatter = readings.var(-1, ddof=1).mean() * (1 - 1 / inside)
    assert (thin - full).mean() == pytest.approx(scatter, rel=0.4)
    precision = np.linalg.inv(matrix_of(learned, is_exact=True))
    left_out = (values[60:] @ precision) ** 2 / precision.diagonal()
    assert left_out.mean() == pytest.approx(1, abs=0.3)


def test_anchors_are_bounded_spread_out_and_favour_long_records(monkeypatch):
    monkeypatch.setattr(histories, "MOST_ANCHORS", 100)
    rng = np.random.default_rng(0)
    points = np.vstack([rng.uniform(0, 1, (2000, 2)), rng.uniform(0, 40, (2000, 2)), [[5, 5]] * 3])
    lengths = rng.integers(10, 100, len(points))
    anchors, clusters = histories.choose_places(points, lengths)
    assert 85 < len(anchors) <= 100 and len(clusters) and not set(anchors) & set(clusters)
    assert (anchors < 2000).sum() <= 2 and lengths[anchors].mean() > 75
    assert oracle.haversine(points[:, None], points[anchors]).min(1).max() < 450
    order = rng.permutation(len(points))
    shuffled = histories.choose_places(points[order], lengths[order])[0]
    np.testing.assert_array_equal(points[order][shuffled], points[anchors])
