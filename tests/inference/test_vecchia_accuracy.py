"""Vecchia's maps, members and area means against the dense solver's, at default settings."""

from dataclasses import replace

import numpy as np
import oracle
import pytest

from crugp.covariance.parameters import Parameters
from crugp.covariance.terms import Term
from crugp.data.readers.stations.station_files import station_anomalies
from crugp.inference import ensembles
from crugp.inference.averages import Average
from crugp.inference.fitting import fit_parameters
from crugp.inference.kriging import Kriging
from crugp.inference.problem import Model, Observations
from crugp.inference.solvers import likelihood_of
from crugp.means.area_pieces import Outline, Pieces
from crugp.model.kernels import KERNELS
from crugp.model.sites import Sites
from crugp.model.stations import Stations

GLOBE = Sites.on_sphere(oracle.grid(-180, 180, -90, 90, 7.5))
SMOOTH = Parameters(2.5, 1.2e-3, 0.3)


class UnitNoise:
    """In place of a generator, so that each member but the first is one column of their root."""

    used = 1

    def standard_normal(self, shape):
        self.used += shape[0]
        return np.eye(*shape, k=self.used - shape[0])


def clustered(count):
    """Return points in two crowded continents, two thin ones, and islands."""
    rng = np.random.default_rng(1)
    centres = np.array([[-95, 38], [12, 48], [90, 45], [25, -10], [0, 0]])
    widths = np.array([[8, 4], [6, 3], [25, 10], [12, 12], [100, 30]])
    which = rng.choice(5, count, p=[0.45, 0.25, 0.15, 0.1, 0.05])
    return np.clip(
        centres[which] + widths[which] * rng.standard_normal((count, 2)), -999, [999, 85]
    )


def both_solvers(kernel, sites, parameters):
    """Return the dense kriging and Vecchia's, of one field simulated at the sites."""
    model = Model(KERNELS[kernel], solver="dense")
    root = np.linalg.cholesky(model.covariance.matrix(sites, parameters))
    data = Observations(sites, root @ np.random.default_rng(0).standard_normal(len(sites)))
    return [Kriging(m, data, parameters) for m in (model, replace(model, solver="vecchia"))]


def assert_members_agree(kriging, targets, estimate, variance):
    """Check the members' mean and sd, and return the root of their covariance."""
    members = ensembles.simulate(kriging, targets, len(targets) + 2, UnitNoise(), latent=True)
    root = members[1:] - members[0]
    assert np.abs((members[0] - estimate) / variance**0.5).max() < 0.15
    np.testing.assert_allclose(np.linalg.norm(root, axis=0), variance**0.5, rtol=0.03)
    return root


def assert_maps_agree(dense, sparse, targets=GLOBE):
    (exact, variance) = dense.moments(targets)
    (estimate, found) = sparse.moments(targets)
    miss = (estimate - exact) / variance**0.5
    assert np.sqrt(np.mean(miss**2)) < 0.005
    assert np.abs(miss).max() < 0.15
    np.testing.assert_allclose(found**0.5, variance**0.5, rtol=0.03)
    return assert_members_agree(sparse, targets, exact, variance)


def assert_means_agree(dense, sparse, *boxes):
    for box in boxes:
        average = Pieces.of(Outline((box[:2],), *box[2:]), None).in_cells
        (exact, variance) = average.moments(dense)
        (estimate, found) = average.moments(sparse)
        assert abs(estimate - exact) < 0.05 * variance**0.5, box
        assert found**0.5 == pytest.approx(variance**0.5, rel=0.03), box


@pytest.mark.parametrize(
    ("kernel", "variance", "parameters"),
    [
        ("exponential", 0, Parameters(3, 6e-4, 0.0)),
        ("exponential", 2500, Parameters(3, 6e-4, 0.15)),
        ("matern32", 0, SMOOTH),
        ("matern32", 2500, Parameters(3, 2e-3, 0.0)),
    ],
)
def test_a_clustered_network_gives_the_dense_map_and_members(kernel, variance, parameters):
    dense, sparse = both_solvers(kernel, Sites.on_sphere(clustered(1300), variance), parameters)
    root = assert_maps_agree(dense, sparse)
    weights = np.full(len(GLOBE), 1 / len(GLOBE))
    expected = Average(GLOBE, weights).moments(dense)[1] ** 0.5
    assert np.linalg.norm(root @ weights) == pytest.approx(expected, rel=0.03)


@pytest.mark.slow
def test_real_stations_give_the_dense_answer_with_each_solvers_own_fit(reference):
    stations = station_anomalies(str(reference / "crutem" / "crutem3_stations.tar.gz"))
    month = stations.sel(time="1961-04").squeeze().dropna("station")
    data = Observations(Sites.on_sphere(np.column_stack([month.lon, month.lat])), month.values)
    sparse, dense = (Model(KERNELS["matern32"], solver=name) for name in ("vecchia", "dense"))
    own = fit_parameters(sparse, data, standard_errors=False).parameters
    # From so near, one Newton step reaches the dense solver's maximum.
    score = likelihood_of(dense, data).score(own)
    step = np.linalg.solve(score.information, score.gradient)
    best = Parameters(*own[:2] * np.exp(step[:2]), own.nugget + step[2])
    exact = Kriging(dense, data, best)
    assert_maps_agree(exact, Kriging(sparse, data, own))
    assert_means_agree(exact, Kriging(sparse, data, best), (-125, -70, 25, 50), (5, 10, 45, 50))


def test_area_means_agree_from_one_cell_to_the_globe():
    solvers = both_solvers("matern32", Sites.on_sphere(clustered(1000)), SMOOTH)
    assert_means_agree(*solvers, (-100, -95, 35, 40), (0, 20, 45, 55), (-180, 180, -90, 90))


@pytest.mark.parametrize("law", ["exact", "cell"])
def test_area_means_of_gridded_values_are_integrals(law):
    rng = np.random.default_rng(0)
    centres = oracle.grid(0, 30, 30, 60, 1)
    centres = centres[np.hypot(*(centres - [10, 45]).T) > 5]
    cells = Sites.in_cells(centres, 1, rng.integers(1, 30, len(centres)))
    sites = cells if law == "cell" else Sites.on_sphere(centres)
    solvers = both_solvers("exponential", sites, Parameters(1, 1e-3, 0.02))
    assert_means_agree(*solvers, (20, 21, 40, 41), (0, 30, 30, 60))


def test_the_mean_of_a_crowded_polar_cap_survives_its_thin_cells():
    rng = np.random.default_rng(0)
    lon = rng.uniform(-180, 180, 700)
    lat = np.degrees(np.arcsin(rng.uniform(0.85, 1, 700)))
    sites = Sites.on_sphere(np.column_stack([lon, lat]))
    solvers = both_solvers("matern32", sites, Parameters(1, 1.2e-3, 0.05))
    assert_means_agree(*solvers, (-180, 180, 70, 90))


def test_target_cells_that_hold_many_values_use_them_all():
    solvers = both_solvers("exponential", Sites.on_sphere(clustered(1000)), SMOOTH)
    assert_maps_agree(*solvers, Sites.in_cells(oracle.grid(-180, 180, -30, 75, 15), 15, np.inf))


class Teleconnection(Term):
    """Waves that link distant places, and are stronger in the north."""

    def covariance(self, first, second):
        strength = (1 + np.sin(np.radians(first[:, 1]))) * (1 + np.sin(np.radians(second[:, 1])))
        gap = np.radians(first - second)
        return strength * np.cos(3 * gap[:, 0]) * np.cos(4 * gap[:, 1])


@pytest.mark.parametrize("case", ["cells", "placed", "error_covariance", "long_range"])
def test_members_on_a_large_grid_have_the_law_of_the_dense_errors(case, monkeypatch):
    monkeypatch.setattr(ensembles, "_DENSE_UP_TO", 0)
    monkeypatch.setattr("crugp.inference.dense._FIRST_SAMPLE_SIZE", 500)
    rng = np.random.default_rng(0)
    points = clustered(150)
    kernel = KERNELS["matern32"]
    sites = Sites.on_sphere(points)
    targets = GLOBE
    errors = None
    if case == "cells":
        targets = Sites.in_cells(oracle.grid(-120, 30, 0, 90, 3.75), 3.75, np.inf).shared()
    elif case == "placed":
        stations = Stations(Sites.in_cells(points.round(), 1, rng.integers(1, 8, len(points))))
        sites = stations.placed(rng.standard_normal((len(stations.moving), 2)))
    elif case == "error_covariance":
        errors = 0.5 * np.equal.outer(*[rng.integers(5, size=len(points))] * 2)
    model = Model(kernel + Teleconnection() if case == "long_range" else kernel)
    data = Observations(sites, rng.standard_normal(len(points)), error_covariance=errors)
    kriging = Kriging(model, data, SMOOTH)
    root = assert_members_agree(kriging, targets, *kriging.moments(targets))
    (patch,) = kriging.patches(targets)
    covariance = model.covariance
    gap = patch.unexplained_trend
    white = patch.white_cross
    joint = covariance.cross(targets, targets, SMOOTH) - white.T @ white
    joint += gap @ kriging.trend.covariance @ gap.T
    sds = np.sqrt(joint.diagonal())
    assert np.abs((root.T @ root - joint) / np.outer(sds, sds)).max() < 0.05
