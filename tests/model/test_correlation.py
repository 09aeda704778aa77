"""KALE's k and k* against brute force."""

import numpy as np
import oracle
import pytest
from scipy.special import ndtri
from scipy.stats import qmc

from crugp.model.correlation import CorrelationMatrix, PairCorrelation
from crugp.model.kernels import KERNELS
from crugp.model.mean_correlation import weighted_correlation
from crugp.model.sites import Sites

Z = ndtri(qmc.Sobol(4, seed=0).random(2**17))
OFFSETS = [(0, 0), (1, 0), (3, 1), (5, 0), (0, 5), (10, 5), (40, 0), (180, 0), (60, 15), (180, 180)]
SIZE = {"latitude_scaled": 7500**0.5, "isotropic": 7500**0.5, "cell": 5.0}


def sites_of(law, points, counts=1):
    if law == "cell":
        return Sites.in_cells(points, 5, counts)
    return Sites.on_sphere(points, 7500, law)


@pytest.mark.parametrize("law", SIZE)
@pytest.mark.parametrize("lat", [2.5, 52.5, -76.5, 82.5, 87.5])
def test_k_and_k_star_are_within_2e_4_of_brute_force(law, lat):
    side = np.sign(lat)
    points = np.array([(east, side * max(abs(lat) - south, -abs(lat))) for east, south in OFFSETS])
    sites, every = sites_of(law, points), np.arange(len(points))
    first = oracle.displace(law, points[0], SIZE[law], Z[:, :2])
    moved = oracle.displace(law, points[:, None], SIZE[law], Z[:, 2:])
    for other, second in ((sites, moved), (sites.exact(), points[:, None])):
        arcs = oracle.haversine(first, second)
        for name, rates in (("exponential", [1e-5, 1.5e-4, 1e-3, 1e-2]), ("matern52", [2e-3])):
            ours = PairCorrelation(KERNELS[name], sites, 0 * every, other, every)
            for beta in rates:
                expected = oracle.correlation(name, arcs, beta).mean(1)
                np.testing.assert_allclose(ours(beta), expected, rtol=0, atol=2e-4)
                once = CorrelationMatrix(KERNELS[name], sites[:1], other)(beta)[0]
                np.testing.assert_allclose(once, expected, rtol=0, atol=2e-4)


@pytest.mark.parametrize("law", ["latitude_scaled", "isotropic"])
def test_the_laws_hold_at_the_pole(law):
    points = np.array([[0.0, 90.0], [70.0, 90.0], [0.0, 87.5]])
    moved = [
        oracle.displace(law, p - [0, 1e-9], SIZE[law], z)
        for p, z in zip(points, (Z[:, :2], Z[:, 2:], Z[:, 2:]), strict=True)
    ]
    if law == "latitude_scaled":
        moved[0][:, 0] = np.linspace(0, 360, len(Z))  # The limit of an ever wider normal.
    expected = [np.exp(-1e-3 * oracle.haversine(moved[0], other)).mean() for other in moved[1:]]
    ours = CorrelationMatrix(KERNELS["exponential"], sites_of(law, points))(1e-3)
    np.testing.assert_allclose(ours[0, 1:], expected, atol=1e-3)


def test_each_site_may_have_its_own_variance():
    points, sd = np.array([[0.0, 40.0], [1.0, 40.5], [0.0, 40.0]]), np.array([150.0, 20.0, 0.0])
    ours = CorrelationMatrix(KERNELS["exponential"], Sites.on_sphere(points, sd**2))(3e-3)
    for i, j in ((0, 1), (0, 2), (1, 2)):
        ends = (
            oracle.displace("latitude_scaled", points[k], sd[k], z)
            for k, z in ((i, Z[:, :2]), (j, Z[:, 2:]))
        )
        assert ours[i, j] == pytest.approx(np.exp(-3e-3 * oracle.haversine(*ends)).mean(), abs=2e-4)
    np.testing.assert_array_equal(ours.diagonal(), 1)


def test_a_cell_of_several_stations_has_the_variance_of_their_mean():
    centre, rng = np.array([2.5, 62.5]), np.random.default_rng(0)
    stations = oracle.displace("cell", centre, 5.0, rng.standard_normal((100_000, 3, 2)))
    expected = np.exp(-2e-3 * oracle.haversine(stations[:, :, None], stations[:, None])).mean()
    ours = CorrelationMatrix(KERNELS["exponential"], sites_of("cell", [centre], 3))(2e-3)
    assert ours[0, 0] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("law", SIZE)
def test_sharing_pairs_on_a_grid_changes_nothing(law):
    points = oracle.grid(-180, 180, 70, 90)[np.random.default_rng(0).permutation(288)[:150]]
    sites, kernel = sites_of(law, points), KERNELS["exponential"]
    targets = sites.exact(oracle.grid(-180, 180, 70, 90, 10))
    i, j = np.indices((len(sites), len(targets))).reshape(2, -1)
    listed = PairCorrelation(kernel, sites, i, targets, j)(1e-3).reshape(len(sites), -1)
    np.testing.assert_allclose(CorrelationMatrix(kernel, sites, targets)(1e-3), listed, atol=1e-9)
    matrix = CorrelationMatrix(kernel, sites)(1e-3)
    np.testing.assert_allclose(matrix, matrix.T, atol=1e-12)


def test_a_sampled_law_on_the_sphere_agrees_with_quadrature():
    sites, kernel = Sites.on_sphere(oracle.grid(0, 15, 60, 70), 7500), KERNELS["exponential"]

    def move(points, rng):
        return oracle.displace("latitude_scaled", points, 7500**0.5, rng.normal(size=points.shape))

    by_sampling = CorrelationMatrix(kernel, sites.sampled(move, 4000))(1e-3)
    np.testing.assert_allclose(by_sampling, CorrelationMatrix(kernel, sites)(1e-3), atol=5e-3)


def test_storing_rules_compactly_changes_almost_nothing(monkeypatch):
    sites = Sites.on_sphere(oracle.scatter(np.random.default_rng(0), 60, (0, 20, 60, 80)), 7500)
    usual = CorrelationMatrix(KERNELS["exponential"], sites)(1e-3)
    monkeypatch.setattr("crugp.model.correlation._COMPACT_ABOVE", 0)
    compact = CorrelationMatrix(KERNELS["exponential"], sites)
    np.testing.assert_allclose(compact(1e-3), usual, atol=2e-7)
    np.testing.assert_array_equal(compact(0.0), 1)


@pytest.mark.parametrize("variance", [0, 7500])
def test_a_shared_grid_s_matrices_and_sums_are_the_pairs_own(variance):
    rng, kernel = np.random.default_rng(0), KERNELS["exponential"]
    a = Sites.on_sphere(oracle.grid(-180, 180, 50, 80), variance).shared()[
        rng.permutation(432)[:200]
    ]
    b = Sites.on_sphere(oracle.grid(-180, 180, 40, 85)).shared()[rng.permutation(648)[:500]]
    i, j = np.indices((200, 500)).reshape(2, -1)
    expected, weights = PairCorrelation(kernel, a, i, b, j)(1e-3).reshape(200, 500), rng.random(500)
    np.testing.assert_allclose(CorrelationMatrix(kernel, a, b)(1e-3), expected, atol=1e-6)
    summed = weighted_correlation(kernel, 1e-3, a, b, weights)
    np.testing.assert_allclose(summed, expected @ weights, atol=1e-5)


@pytest.mark.parametrize("variance", [0.0, 7500.0])
def test_a_large_matrix_that_is_looked_up_by_class_equals_its_single_rows(variance):
    grid = Sites.on_sphere(oracle.grid(-180, 180, -60, 60), variance).shared()
    rng = np.random.default_rng(0)
    a, b = (grid[rng.choice(len(grid), size, replace=False)] for size in (300, 500))
    whole = CorrelationMatrix(KERNELS["exponential"], a, b)
    assert whole._small_lattice
    for row in (0, 17, 299):
        alone = CorrelationMatrix(KERNELS["exponential"], a[row : row + 1], b)
        assert not alone._small_lattice
        np.testing.assert_allclose(whole(1e-3)[row], alone(1e-3)[0], atol=1e-9)
