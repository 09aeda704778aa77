"""Vecchia's order and sets, its limit of the dense solver, and its parts and threads."""

import threading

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
from crugp.inference.threaded import using_threads
from crugp.inference.validation import cross_validate, spatial_blocks
from crugp.inference.vecchia import integrals, likelihood, ordering, pattern
from crugp.inference.vecchia.ordering import conditioning_sets, maxmin_order
from crugp.model.sites import Sites


@pytest.mark.parametrize(("count", "dimension"), [(1, 2), (2, 3), (33, 1), (500, 3)])
def test_each_point_is_the_farthest_and_conditions_on_the_nearest(count, dimension):
    points = np.random.default_rng(0).random((count, dimension))
    points[-1] = points[0]
    order = maxmin_order(points)
    sets = conditioning_sets(points, order, 7)
    distances = cdist(points, points)
    assert sorted(order) == list(range(count))
    for rank in range(1, count):
        point = order[rank]
        earlier = order[:rank]
        gaps = distances[np.ix_(order[rank:], earlier)].min(1)
        assert gaps[0] == pytest.approx(gaps.max())
        chosen = sets[point, :-1][sets[point, :-1] >= 0]
        assert set(chosen) <= set(earlier)
        np.testing.assert_allclose(
            np.sort(distances[point, chosen]), np.sort(distances[point, earlier])[:7]
        )


@pytest.mark.parametrize("law", ["latitude_scaled", "isotropic", "cell"])
def test_with_all_neighbours_it_is_the_dense_solver(law):
    points = oracle.grid(-30, 30, 55, 90)
    rng = np.random.default_rng(0)
    counts = rng.integers(1, 9, len(points))
    sites = (
        Sites.in_cells(points, 5, counts) if law == "cell" else Sites.on_sphere(points, 7500, law)
    )
    data = Observations(sites, rng.standard_normal(len(points)))
    parameters = Parameters(1, 1e-3, 0.1)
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
    rng = np.random.default_rng(41)
    calls = []
    take = ordering._take_farthest
    monkeypatch.setattr(ordering, "_take_farthest", lambda *given: calls.append(1) or take(*given))
    points = oracle.scatter(rng, 200)
    values = rng.standard_normal(200)
    model = Model(solver="vecchia", neighbours=5)
    parameters = Parameters(1, 1e-3, 0.1)
    likelihood_of(model, Observations(Sites.on_sphere(points), values))
    Kriging(model, Observations(Sites.on_sphere(points), values), parameters).predict(points[:3])
    assert len(calls) == 1
    Kriging(model, Observations(Sites.on_sphere(points[::-1]), values), parameters)
    assert len(calls) == 2


def test_parts_and_threads_change_no_result(monkeypatch):
    rng = np.random.default_rng(0)
    model = Model(solver="vecchia", neighbours=4)
    points = oracle.scatter(rng, 600)
    targets = oracle.scatter(rng, 1100)
    root = np.linalg.cholesky(oracle.covariance("exponential", points, points, 1.0, 1e-3))
    values = root @ rng.standard_normal(600) + 0.3 * rng.standard_normal(600)
    data = Observations(Sites.on_sphere(points, 400), values)
    whole = fit_parameters(model, data)
    monkeypatch.setattr(pattern, "_ENTRIES_A_PART", 1000)
    monkeypatch.setattr(likelihood, "_PARTS_KEPT", 3)
    parted = likelihood_of(model, data)
    assert parted.others and len(parted.kept) > 1
    assert parted.score(whole.parameters).value - 300 * np.log(2 * np.pi) == pytest.approx(
        whole.log_likelihood, abs=1e-8
    )

    def results():
        fit = fit_parameters(model, data)
        return fit.parameters, Kriging(model, data, fit.parameters).predict(targets)

    parameters, prediction = results()
    assert (
        np.abs(np.subtract(parameters, whole.parameters)) < 0.01 * np.array(whole.standard_errors)
    ).all()
    with using_threads(3):
        np.testing.assert_equal(tuple(results()), (parameters, prediction))


def test_area_means_run_in_threads_which_change_no_mean_or_score(monkeypatch):
    rng = np.random.default_rng(0)
    data = Observations(Sites.on_sphere(oracle.scatter(rng, 300)), rng.standard_normal(300))
    kriging = Kriging(Model(solver="vecchia", neighbours=4), data, Parameters(1, 1e-3, 0.1))
    average = Average(Sites.on_sphere(oracle.grid(-40, 40, 20, 70)), np.full(160, 1 / 160))
    threads = []
    conditional = integrals.conditional

    def noting_its_thread(*given):
        threads.append(threading.current_thread())
        return conditional(*given)

    def results():
        return average.moments(kriging), cross_validate(kriging, spatial_blocks(data))

    alone = results()
    monkeypatch.setattr(integrals, "conditional", noting_its_thread)
    with using_threads(3):
        np.testing.assert_equal(results(), alone)
    assert len(threads) > 3
    assert threading.current_thread() not in threads
