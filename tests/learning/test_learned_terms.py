"""The terms against the documented formula, written out here on plain arrays."""

from dataclasses import replace

import climate
import numpy as np
import oracle
import pytest

from crugp import gp
from crugp.covariance.learned import entries as learned_entries
from crugp.covariance.learned import kept
from crugp.covariance.learned.model import Unseen
from crugp.covariance.learned.terms import learned_terms
from crugp.covariance.pairs import Listed, Matrix, Mean
from crugp.inference.hmc.placed_likelihood import PlacedLikelihood

CELLS = np.array([[2.5, 32.5], [7.5, 32.5], [22.5, 62.5], [47.5, 62.5], [62.5, 47.5]])
COUNTS = np.array([1, 3, 8, 1, 2])


@pytest.fixture(scope="module")
def learned(learned):
    """With every part of the formula, whether or not the simulated record calls for it."""
    return replace(
        learned,
        background=learned.background._replace(site_variance=0.03),
        departure=learned.departure - 512 * np.eye(len(learned.anchors), dtype=np.int16),
        unseen=Unseen(variance=learned.unseen.variance + 0.5, nugget=0.04),
    )


def model_of(learned, is_exact=False, **settings):
    return gp.Model(
        learned_terms(learned, None, 0, is_exact=is_exact, is_mean_known=False), **settings
    )


def entries(learned, pairs, noise=False):
    covariance = model_of(learned).covariance
    return (covariance.among if noise else covariance.of_field)(pairs)(covariance.named(()))


def background(learned, first, second):
    smooth, smooth_range, rough, rough_range, constant, site = learned.background
    matern = oracle.covariance("matern32", first, second, smooth, 1 / smooth_range)
    exponential = oracle.covariance("exponential", first, second, rough, 1 / rough_range)
    of_sites = oracle.covariance("exponential", first, second, site, 1 / 0.1)
    return matern + exponential + of_sites + constant


def standardised(learned, points):
    values, vectors = np.linalg.eigh(background(learned, learned.anchors, learned.anchors))
    whitener = vectors / np.sqrt(values + 1e-3 * learned.background.variance) @ vectors.T
    features = background(learned, points, learned.anchors) @ whitener
    raised = (1 + learned.unseen.variance) * background(learned, points, points)
    return raised, features @ (learned.departure[0] / 1024) @ features.T


def sd_at(learned, points):
    return learned.fields(points)[0][0] * learned.era(None).scale ** 0.5


def anywhere(size, seed=0):
    return np.random.default_rng(seed).uniform([-20, 15], [70, 88], (size, 2))


def test_the_covariance_at_points_is_the_formula(learned):
    points = np.vstack([anywhere(60), learned.anchors[:5]])
    expected = sum(standardised(learned, points)) * np.outer(*[sd_at(learned, points)] * 2)
    found = entries(learned, Matrix(gp.Sites.on_sphere(points)))
    np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-9)
    np.testing.assert_allclose(learned.fields(learned.anchors)[0], learned.sd, rtol=1e-5)


def test_cells_average_it_over_their_stations(learned):
    steps = (np.arange(16) + 0.5) / 16 * 5 - 2.5
    inside = np.stack(np.meshgrid(steps, steps), -1).reshape(-1, 2)
    points = (CELLS[:, None] + inside).reshape(-1, 2)
    area = np.cos(np.radians(points[:, 1])).reshape(len(CELLS), -1)
    mean = np.kron(np.eye(len(CELLS)), np.ones(len(inside))) * (area / area.sum(1)[:, None]).ravel()
    stationary, departure = (mean @ part @ mean.T for part in standardised(learned, points))
    # What one station has beyond its cell's mean is not raised.
    within = learned.background.variance - stationary.diagonal() / (1 + learned.unseen.variance)
    own = within + learned.fields(CELLS)[1][0]
    expected = stationary + departure + np.diag(own / COUNTS)
    sd = sd_at(learned, CELLS)
    found = entries(learned, Matrix(gp.Sites.in_cells(CELLS, 5, COUNTS)), noise=True)
    found -= np.diag(learned.era(None).noise / COUNTS)
    np.testing.assert_allclose(found / np.outer(sd, sd), expected, atol=2e-3)


@pytest.mark.parametrize("law", ["exact", "latitude_scaled", "isotropic", "cell"])
def test_each_term_is_valid_on_and_off_the_anchors(learned, law):
    points = np.vstack([learned.anchors, anywhere(60).round() + 0.5])
    sites = {
        "exact": gp.Sites.on_sphere(points),
        "cell": gp.Sites.in_cells(points, 5, 30),
    }.get(law) or gp.Sites.on_sphere(points, 7500, law)
    assert learned.is_valid()
    for term in model_of(learned).covariance.field:
        assert np.linalg.eigvalsh(term.bind(Matrix(sites))({})).min() > -1e-9


def test_far_from_the_anchors_it_is_the_background(learned):
    far = np.array([[-150.0, -40.0], [-145.0, -42.0], [-160.0, -50.0]])
    stationary, departure = standardised(learned, far)
    differences = np.array([[1, -1, 0], [1, 0, -1]])
    assert np.abs(differences @ departure @ differences.T).max() < 1e-3
    assert np.abs(departure).max() < 0.1 * stationary.max()
    assert 0.5 * learned.sd.min() < sd_at(learned, far).min() < sd_at(learned, far).max() < 4


def test_steps_that_share_a_grid_get_what_they_would_alone(learned):
    rng, points = np.random.default_rng(0), oracle.grid(-10, 40, 40, 85)
    rows, (i, j) = rng.permutation(len(points))[:30], np.tril_indices(30, -1)
    cells = gp.Sites.in_cells(points, 5, rng.integers(1, 9, len(points)))
    targets = gp.Sites.on_sphere(anywhere(20))

    def layouts(sites, targets):
        pairs = (
            Matrix(sites),
            Listed(sites, i, j),
            Matrix(sites, targets[3:9]),
            Matrix(sites, targets[::-2]),
        )
        return [entries(learned, each) for each in pairs]

    shared, alone = layouts(cells.shared()[rows], targets.shared()), layouts(cells[rows], targets)
    for found, expected in zip(shared, alone, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-6)


def test_every_layout_of_pairs_gives_the_matrix(learned, monkeypatch):
    monkeypatch.setattr(learned_entries, "_TILE", 16)
    monkeypatch.setattr(kept, "_SITES_AT_ONCE", 32)
    monkeypatch.setattr(kept, "_LINKS_KEPT_WHOLE", 40 * len(learned.anchors))
    rng = np.random.default_rng(0)
    grid = gp.Sites.in_cells(oracle.grid(-10, 40, 40, 85), 5, np.inf)
    matrix, (i, j) = entries(learned, Matrix(grid)), np.tril_indices(len(grid), -1)
    listed = np.append(matrix[i, j], matrix.diagonal())
    np.testing.assert_allclose(entries(learned, Listed(grid, i, j)), listed, atol=1e-9)
    few = grid[:30].shared()[rng.permutation(30)[:10]]
    for first, second, block in ((few, grid, matrix[few.rows]), (grid, few, matrix[:, few.rows])):
        np.testing.assert_allclose(entries(learned, Matrix(first, second)), block, atol=1e-3)
    weights = rng.dirichlet(np.ones(len(grid)))
    mean = entries(learned, Mean(grid, weights))
    np.testing.assert_allclose(mean, weights @ matrix @ weights, rtol=2e-3)


def test_vecchia_with_every_neighbour_is_dense(learned):
    points = anywhere(40)
    data = gp.Observations(gp.Sites.on_sphere(points, 7500), climate.simulate(points, [1])[0])
    dense, vecchia = (
        gp.Kriging(model_of(learned, solver=solver, neighbours=40), data, ()).predict(
            anywhere(20, 1), intervals="normal"
        )
        for solver in ("dense", "vecchia")
    )
    np.testing.assert_allclose(vecchia, dense, atol=1e-6)


def test_an_error_that_all_values_share_adds_to_every_variance(learned):
    sites, values = gp.Sites.on_sphere(climate.POINTS[::5], 7500), np.arange(16.0)
    plain, biased = (
        gp.Kriging(model_of(learned), gp.Observations(sites, values, 0, shared), ()).moments(
            gp.Sites.on_sphere(anywhere(5))
        )
        for shared in (None, np.full((16, 16), 4.0))
    )
    np.testing.assert_allclose(np.subtract(biased, plain), [[0] * 5, [4] * 5], atol=1e-7)


def test_hmc_moves_its_share_and_holds_the_rest(learned):
    rng, points = np.random.default_rng(0), climate.POINTS[::4]
    data = gp.Observations(gp.Sites.on_sphere(points, 7500), rng.standard_normal(len(points)))
    model = model_of(learned)
    likelihood, none = PlacedLikelihood(model, data), model.covariance.named(())
    share, sd = learned.moving_share, sd_at(learned, points)
    held = entries(learned, Matrix(data.sites), noise=True)
    held -= model.covariance.field[0].bind(Matrix(data.sites))({})

    def plain(positions):
        moved = data.sites.geometry.coordinates(positions)
        kernels = background(learned, moved, moved) - learned.background.constant
        matrix = held + share * kernels * np.outer(sd, sd)
        return oracle.log_likelihood(matrix, data.values, np.ones((len(points), 1)), np, True)

    z, step = rng.standard_normal((2, len(points), 2))
    here, ahead, behind = (likelihood.stations.positions(z + h * step) for h in (0, 1e-4, -1e-4))
    value, _, gradient = likelihood(none, here)
    assert value == pytest.approx(plain(here), rel=1e-7)
    change = plain(ahead) - plain(behind)
    assert np.vdot(gradient, ahead - behind) == pytest.approx(change, rel=1e-4)


def test_most_of_what_the_floor_allows_may_move(learned):
    assert 0.18 < learned.moving_share < 0.2


def test_an_edited_departure_is_not_valid(learned):
    edited = learned.departure.copy()
    edited[0, 3, 3] = -1024 * (1 + learned.unseen.variance)
    assert not replace(learned, departure=edited).is_valid()
