"""Means over cells and areas, against the mean of a fine lattice."""

import numpy as np
import oracle
import pytest
from pykrige import OrdinaryKriging

from benchmarks.coverage import BOXES, experiment
from crugp import gp
from crugp.inference.averages import Average

TRUE = gp.Parameters(1.3, 8e-4, 0.1)


def lattice(box, side):
    """Return the centres of a box's cells of this side, and their shares of its area."""
    points = oracle.grid(*box, side)
    return points, np.cos(np.radians(points[:, 1])) / np.cos(np.radians(points[:, 1])).sum()


def test_cell_means_are_the_means_of_pykriges_points():
    rng = np.random.default_rng(0)
    centres = oracle.grid(0, 10, 45, 55)
    points = oracle.scatter(rng, 40, (-5, 15, 40, 60))
    values = oracle.simulate("exponential", points, *TRUE, rng)
    kriging = gp.Kriging(gp.Model(), gp.Observations(gp.Sites.on_sphere(points), values), TRUE)
    ours = kriging.predict(gp.Sites.in_cells(centres, 5, np.inf))
    shape = {"psill": TRUE.tau2, "range": np.degrees(3 / TRUE.beta / 6371), "nugget": TRUE.nugget}
    peer = OrdinaryKriging(*points.T, values, "exponential", shape, coordinates_type="geographic")
    among = oracle.covariance("exponential", points, points, *TRUE[:2]) + TRUE.nugget * np.eye(40)
    for (lon, lat), estimate, sd in zip(centres, ours.estimate, ours.sd, strict=True):
        fine, weights = lattice((lon - 2.5, lon + 2.5, lat - 2.5, lat + 2.5), 0.2)
        assert estimate == pytest.approx(
            peer.execute("points", *fine.T)[0] @ weights, abs=0.01 * sd
        )
        cross, own = (oracle.covariance("exponential", p, fine, *TRUE[:2]) for p in (points, fine))
        errors = oracle.krige(among, cross, own, np.ones((40, 1)), np.ones((len(fine), 1)))[1]
        assert sd == pytest.approx(np.sqrt(weights @ errors @ weights), rel=0.01)


@pytest.mark.parametrize("count", [1, 100])
def test_a_cell_with_many_stations_knows_its_own_mean(count):
    data = gp.Observations(gp.Sites.in_cells([[7.5, 47.5]], 5, count), [0.0])
    kriging = gp.Kriging(gp.Model(), data, TRUE)
    (fine, weights) = lattice((5, 10, 45, 50), 0.125)
    within = weights @ oracle.covariance("exponential", fine, fine, *TRUE[:2]) @ weights
    expected = (TRUE.tau2 - within + TRUE.nugget) / count
    cell = gp.Sites.in_cells([[7.5, 47.5]], 5, np.inf)
    assert kriging.moments(cell)[1][0] == pytest.approx(expected, rel=0.01)
    centres, shares = lattice((5, 10, 45, 50), 5 / 15)
    pieces = Average(gp.Sites.in_cells(centres, 5 / 15, np.inf), shares)
    assert pieces.moments(kriging)[1] == pytest.approx(expected, rel=0.03)


def test_the_mean_of_a_smooth_field_that_is_all_but_known_keeps_its_sd():
    rng = np.random.default_rng(0)
    parameters = gp.Parameters(1.0, 1e-6, 0.001)
    points = oracle.scatter(rng, 500, (-2, 32, 38, 62))
    nodes, shares = np.polynomial.legendre.leggauss(24)
    fine = np.stack(np.meshgrid(15 + 15 * nodes, 50 + 10 * nodes), -1).reshape(-1, 2)
    weights = np.outer(shares, shares).ravel() * np.cos(np.radians(fine[:, 1]))
    weights /= weights.sum()
    among, cross, own = (
        oracle.covariance("squared_exponential", a, b, *parameters[:2])
        for a, b in ((points, points), (points, fine), (fine, fine))
    )
    among += parameters.nugget * np.eye(500)
    errors = oracle.krige(among, cross, own, np.ones((500, 1)), np.ones((len(fine), 1)))[1]
    data = gp.Observations(gp.Sites.on_sphere(points), rng.standard_normal(500))
    kriging = gp.Kriging(gp.Model(gp.SquaredExponential()), data, parameters)
    centres, areas = lattice((0, 30, 40, 60), 2)
    ours = Average(gp.Sites.in_cells(centres, 2, np.inf), areas).moments(kriging)[1]
    assert ours**0.5 == pytest.approx(np.sqrt(weights @ errors @ weights), rel=0.03)


@pytest.mark.parametrize("design", ["cell", "12 stations"])
def test_intervals_of_means_hold_a_simulated_truth(design):
    rng = np.random.default_rng(0)
    counts = None
    if design == "cell":
        counts = rng.geometric(0.2, (18, 72)) * (rng.random((18, 72)) < 0.03)
        counts[9:11, 36:40] = rng.integers(5, 40, (2, 4))
    boxes = {name: BOXES[name] for name in ("one cell", "eight cells", "a hemisphere")}
    errors = experiment(300, counts, boxes)
    assert np.mean(np.abs(errors.pop("each cell")) < 1.96) == pytest.approx(0.95, abs=0.02)
    for name, z in errors.items():
        # Three standard errors of the RMS of 300 normals.
        assert np.sqrt(np.mean(z**2)) == pytest.approx(1, abs=0.125), name


def test_pooling_a_dozen_stations_does_not_shrink_the_variance():
    rng = np.random.default_rng(0)
    points = oracle.scatter(rng, 12, (0, 30, 40, 60))
    fields = (5 + oracle.simulate("exponential", points, 1.0, 7e-4, 0.05, rng) for _ in range(300))
    steps = [gp.Observations(gp.Sites.on_sphere(points), values) for values in fields]
    for mean in ("constant", "sample"):
        fit = gp.fit_parameters(gp.Model(mean=mean), steps)
        assert abs(fit.parameters.tau2 - 1) < 2 * fit.standard_errors.tau2 < 0.6
