import numpy as np
import oracle
import pytest
from scipy.spatial.distance import cdist

from crugp.covariance.parameters import Parameters
from crugp.inference.kriging import Kriging
from crugp.inference.problem import Model, Observations
from crugp.inference.solvers import likelihood_of
from crugp.inference.vecchia import ordering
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


def test_a_fit_and_its_predictions_share_one_ordering(monkeypatch):
    rng, calls, take = np.random.default_rng(41), [], ordering._take_farthest
    monkeypatch.setattr(ordering, "_take_farthest", lambda *given: calls.append(1) or take(*given))
    points, values = oracle.scatter(rng, 200), rng.standard_normal(200)
    model, parameters = Model(solver="vecchia", neighbours=5), Parameters(1, 1e-3, 0.1)
    likelihood_of(model, Observations(Sites.on_sphere(points), values))
    Kriging(model, Observations(Sites.on_sphere(points), values), parameters).predict(points[:3])
    assert len(calls) == 1
    Kriging(model, Observations(Sites.on_sphere(points[::-1]), values), parameters)
    assert len(calls) == 2
