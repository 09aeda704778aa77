import numpy as np
import oracle
import pytest
from scipy.spatial.distance import cdist

from crugp.covariance.parameters import Parameters
from crugp.inference.averages import Average
from crugp.inference.fitting import fit_parameters
from crugp.inference.kriging import Kriging
from crugp.inference.problem import Model, Observations
from crugp.inference.solvers import likelihood_of
from crugp.inference.vecchia.ordering import conditioning_sets, maxmin_order
from crugp.model.sites import Sites


@pytest.mark.parametrize(("count", "dimension"), [(1, 2), (2, 3), (33, 1), (500, 3)])
def test_each_point_is_the_farthest_and_conditions_on_the_nearest(count, dimension):
    points = np.random.default_rng(0).random((count, dimension))
    points[-1] = points[0]
    order = maxmin_order(points)
    sets, distances = conditioning_sets(points, order, 7), cdist(points, points)
    assert sorted(order) == list(range(count))
    for rank in range(1, count):
        point, earlier = order[rank], order[:rank]
        gaps = distances[np.ix_(order[rank:], earlier)].min(1)
        assert gaps[0] == pytest.approx(gaps.max())
        chosen = sets[point, :-1][sets[point, :-1] >= 0]
        assert set(chosen) <= set(earlier)
        np.testing.assert_allclose(
            np.sort(distances[point, chosen]), np.sort(distances[point, earlier])[:7]
        )


@pytest.mark.parametrize("law", ["latitude_scaled", "isotropic", "cell"])
def test_with_all_neighbours_it_is_the_dense_solver(law):
    points, rng = oracle.grid(-30, 30, 55, 90), np.random.default_rng(0)
    counts = rng.integers(1, 9, len(points))
    sites = (
        Sites.in_cells(points, 5, counts) if law == "cell" else Sites.on_sphere(points, 7500, law)
    )
    data, parameters = (
        Observations(sites, rng.standard_normal(len(points))),
        Parameters(1, 1e-3, 0.1),
    )
    models = [
        Model(mean="latitude", solver=name, neighbours=len(points)) for name in ("dense", "vecchia")
    ]
    dense, sparse = (likelihood_of(model, data) for model in models)
    assert sparse.score(parameters).value == pytest.approx(dense.score(parameters).value, abs=1e-6)
    np.testing.assert_allclose(sparse.fisher(parameters), dense.fisher(parameters), rtol=1e-6)
    targets = oracle.scatter(rng, 30)
    np.testing.assert_allclose(
        *(Kriging(m, data, parameters).predict(targets) for m in models), atol=1e-6
    )


def test_three_thousand_points_give_the_dense_answer():
    rng = np.random.default_rng(0)
    points = oracle.scatter(rng, 4000, (-90, 90, -10, 70))
    points = points[oracle.haversine(points, np.array([0, 30])) > 1800][:3000]  # With a wide gap.
    moved = oracle.displace("latitude_scaled", points, 50.0, rng.standard_normal(points.shape))
    values = oracle.simulate("exponential", moved, 1.0, 7e-4, 0.1, rng)
    data, targets = (
        Observations(Sites.on_sphere(points, 2500), values),
        oracle.grid(-100, 100, -20, 80, 4),
    )
    areas, found = (
        Average(Sites.on_sphere(targets), np.full(len(targets), 1 / len(targets))),
        [],
    )
    for solver in ("dense", "vecchia"):
        model = Model(solver=solver)
        parameters = fit_parameters(model, data, standard_errors=False).parameters
        kriging = Kriging(model, data, parameters)
        prediction = kriging.predict(targets, intervals="normal")
        found.append(
            (parameters.tau2 * parameters.beta, prediction, areas.moments(kriging)[1] ** 0.5)
        )
    (product, dense, area_sd), (sparse_product, sparse, sparse_area_sd) = found
    assert sparse_product == pytest.approx(product, rel=0.03)
    assert np.sqrt(np.mean(((sparse.estimate - dense.estimate) / dense.sd) ** 2)) < 0.05
    np.testing.assert_allclose(sparse.sd, dense.sd, rtol=0.02)
    np.testing.assert_allclose(sparse_area_sd, area_sd, rtol=0.05)
