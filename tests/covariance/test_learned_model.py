"""A learned covariance that is written by hand, against its formulas."""

from dataclasses import replace

import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose

from crugp import gp
from crugp.covariance.displaced import Gaps
from crugp.covariance.learned.model import Background, Learned, Shrinkage, Smoothness, Unseen
from crugp.covariance.learned.terms import Typical, learned_terms
from crugp.covariance.pairs import Ends, Listed, Matrix, Mean

ANCHORS = np.array([[0.0, 10.0], [20.0, 45.0], [-30.0, 70.0]])
POINTS = np.array([[5.0, 20.0], [100.0, -70.0], [20.0, 45.0]])
DEPARTURE = np.array([[512, -256, 0], [-256, 0, 128], [0, 128, -300]], np.int16)
LEARNED = Learned(
    anchors=ANCHORS,
    months=np.array([2, 6, 12]),
    sd=np.array([[0.5, 1.5, 3.0], [0.4, 0.9, 1.1], [0.6, 2.0, 4.0]]),
    nugget=np.array([[0.3, 0.1, 0.05], [0.2, 0.1, 0.1], [0.1, 0.4, 0.2]]),
    exact_nugget=1.5,
    departure=np.array([DEPARTURE, DEPARTURE // 2, -DEPARTURE]),
    moving_share=0.15,
    background=Background(0.6, 2000.0, 0.3, 5000.0, 0.05),
    smoothness=Smoothness(local_variance=0.7, local_range=3000.0, zonal_variance=0.4),
    shrinkage=Shrinkage(0.5, 1000.0, 1.2),
    years=np.array([1900, 1901]),
    eras=np.array([[2.0, 0.3, 0.8], [1.5, 0.0, 0.5], [1.2, 0.1, 0.4]]),
    level_variance=0.7,
)


def log_covariance(first, second):
    chords = 2 * 6371 * np.sin(oracle.haversine(first[:, None], second) / 2 / 6371)
    zonal = 3**0.5 * 6371 * np.radians(abs(abs(first[:, 1:]) - abs(second[:, 1]))) / 4000
    return 0.7 * np.exp(-chords / 3000) + 0.4 * (1 + zonal) * np.exp(-zonal) + 4


def kriged_log(at_anchors):
    """The mean and the sd of the log at `POINTS`."""
    logs = np.log(at_anchors)
    cross = log_covariance(ANCHORS, POINTS)
    weights = np.linalg.solve(log_covariance(ANCHORS, ANCHORS), cross)
    variance = log_covariance(POINTS, POINTS).diagonal() - (weights * cross).sum(0)
    return logs.mean() + (logs - logs.mean()) @ weights, np.sqrt(np.maximum(variance, 0))


@pytest.mark.parametrize("season", range(3))
def test_the_variance_between_anchors_is_a_lognormal_s_mean_and_the_nugget_its_median(season):
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    mean, sd = kriged_log(LEARNED.sd[season] ** 2)
    variance = np.exp(mean[:, None] + sd[:, None] * nodes) @ weights / weights.sum()
    assert variance[1] > 1.3 * np.exp(mean[1])
    found = LEARNED.fields(POINTS)
    assert_allclose(found.sd[season] ** 2, variance, rtol=1e-6)
    assert_allclose(found.nugget[season], np.exp(kriged_log(LEARNED.nugget[season])[0]), rtol=1e-6)


def test_the_unseen_nugget_is_added_beyond_an_anchor_s_reach():
    north = np.degrees(np.array([0, 50, 1000]) / 6371)
    points = np.column_stack([np.zeros(3), 10 + north])
    raised = replace(LEARNED, unseen=Unseen(nugget=0.2, reach=50.0))
    added = raised.fields(points).nugget - LEARNED.fields(points).nugget
    assert_allclose(added, [[0, 0.2 * (1 - np.exp(-0.5)), 0.2]] * 3, atol=1e-5)


@pytest.mark.parametrize(("month", "season"), [(2, 0), (3, 0), (5, 1), (8, 1), (10, 2), (12, 2)])
def test_a_month_takes_the_nearest_season(month, season):
    alone = LEARNED.in_month(month)
    for name in ("months", "sd", "nugget", "departure"):
        assert_allclose(getattr(alone, name), getattr(LEARNED, name)[[season]])


def test_january_is_next_to_december():
    assert replace(LEARNED, months=np.array([3, 6, 12])).in_month(1).months == [12]


def test_a_year_has_its_own_era_or_the_usual_one():
    eras = [LEARNED.era(year) for year in (1900, 1901, 1899, None)]
    assert_allclose(eras, LEARNED.eras[[0, 1, 2, 2]])


def with_era(column, value):
    eras = LEARNED.eras.copy()
    eras[1, column] = value
    return {"eras": eras}


@pytest.mark.parametrize(
    "edit",
    [
        {"sd": 0 * LEARNED.sd},
        {"nugget": -LEARNED.nugget},
        {"background": LEARNED.background._replace(rough_range=0.0)},
        {"smoothness": LEARNED.smoothness._replace(zonal_variance=-0.1)},
        with_era(0, 0.0),
        with_era(1, -0.01),
        with_era(2, 0.0),
        {"exact_nugget": -0.1},
        {"background": LEARNED.background._replace(site_variance=-0.1)},
        {"unseen": Unseen(variance=-0.1)},
        {"unseen": Unseen(nugget=-0.1)},
        {"unseen": Unseen(reach=0.0)},
        {"level_variance": -0.1},
        {"moving_share": -0.1},
        {"moving_share": 1.1, "departure": np.array([1024 * np.eye(3, dtype=np.int16)])},
        {"departure": np.array([DEPARTURE, np.triu(DEPARTURE)])},
        {"departure": np.array([DEPARTURE, -871 * np.eye(3, dtype=np.int16)])},
    ],
)
def test_what_is_no_covariance_is_not_valid(edit):
    assert not replace(LEARNED, **edit).is_valid()


def test_a_covariance_is_valid_with_or_without_noise():
    assert LEARNED.is_valid()
    assert replace(LEARNED, **with_era(1, 0.2)).is_valid()


def test_a_departure_may_take_all_but_the_moving_share():
    # 0.85 is 870.4 quanta.
    departure = np.array([-870 * np.eye(3, dtype=np.int16)])
    assert replace(LEARNED, departure=departure, level_variance=0.0).is_valid()


def kernels(first, second):
    smooth = oracle.covariance("matern32", first, second, 0.6, 1 / 2000)
    return smooth + oracle.covariance("exponential", first, second, 0.3, 1 / 5000)


def in_december_1900(points):
    """The field's covariance, the part of it that moves, and a place's nugget."""
    eigenvalues, modes = np.linalg.eigh(kernels(ANCHORS, ANCHORS) + 0.05 + 0.95e-3 * np.eye(3))
    features = (kernels(points, ANCHORS) + 0.05) @ modes / np.sqrt(eigenvalues) @ modes.T
    departure = features @ (-DEPARTURE / 1024) @ features.T
    sd, nugget = (field[2] for field in LEARNED.fields(points))
    scale = 2.0 * np.outer(sd, sd)
    stationary = kernels(points, points)
    return scale * (stationary + 0.05 + departure), 0.15 * scale * stationary, 2.0 * sd**2 * nugget


def covariance_of(is_exact=False, is_mean_known=False):
    terms = learned_terms(LEARNED, 1900, 12, is_exact=is_exact, is_mean_known=is_mean_known)
    covariance = gp.Model(terms).covariance
    return covariance, covariance.named(())


@pytest.mark.parametrize("is_shared", [False, True])
@pytest.mark.parametrize("is_plain", [False, True])
def test_a_step_s_covariance_is_the_formula(is_plain, is_shared):
    field, _, nugget = in_december_1900(POINTS)
    noise = 1.5 * nugget + 0.3 * 0.8 if is_plain else nugget + 0.3
    expected = field + 0.7 * is_plain + np.diag(noise)
    sites = gp.Sites.on_sphere(POINTS)
    covariance, none = covariance_of(is_exact=is_plain, is_mean_known=is_plain)
    assert_allclose(covariance.matrix(sites.shared() if is_shared else sites, none), expected)


@pytest.mark.parametrize("is_shared", [False, True])
def test_the_two_terms_sum_to_the_one_that_stands_for_them(is_shared):
    cells = gp.Sites.in_cells(oracle.grid(0, 15, 40, 50), 5, [1, 2, 3, 4, 5, 6])
    cells = cells.shared()[1:] if is_shared else cells
    covariance, none = covariance_of(is_mean_known=True)
    listed = Listed(cells, np.array([3, 1]), np.array([0, 2]))
    for pairs in (Matrix(cells), listed, Mean(cells, np.linspace(0.1, 0.3, len(cells)))):
        apart = sum(term.bind(pairs)({}) for term in covariance.field)
        assert_allclose(covariance.of_field(pairs)(none), apart, rtol=1e-12)


@pytest.mark.parametrize("is_on_grid", [False, True])
def test_a_mean_s_covariances_are_the_matrix_s_sums(is_on_grid):
    grid = oracle.grid(0, 30, 30, 50)
    points = grid[::5] if is_on_grid else np.random.default_rng(0).uniform(0, 60, (300, 2))
    weights = np.linspace(0.1, 0.3, len(grid))
    field = in_december_1900(np.vstack([grid, points]))[0] + 0.7
    with_mean = weights @ field[: len(grid)]
    mean = Mean(gp.Sites.on_sphere(grid), weights)
    covariance, none = covariance_of(is_mean_known=True)
    found = covariance.with_mean(gp.Sites.on_sphere(points), mean, none)
    assert_allclose(found, with_mean[len(grid) :])
    assert_allclose(covariance.of_field(mean)(none), with_mean[: len(grid)] @ weights, rtol=1e-6)


@pytest.mark.parametrize(("precision", "rtol"), [(np.float64, 1e-10), (np.float32, 1e-5)])
def test_only_the_moving_share_follows_true_positions(precision, rtol):
    points = oracle.grid(0, 30, 30, 50)
    sites = gp.Sites.on_sphere(points)
    i, j = np.tril_indices(len(points))
    places = sites.embedded.T.astype(precision)
    covariance, none = covariance_of()
    gaps = Gaps(sites.geometry, places[:, i], places[:, j])
    found = covariance.displaced(Ends(sites, i, sites, j), gaps, none)
    assert_allclose(found, in_december_1900(points)[1][i, j], rtol=rtol)


def test_a_typical_place_has_the_median_sd_and_nugget():
    variance = 2.0 * 2.0**2
    expected = {"tau2": 0.95 * variance, "beta": 1 / 2000, "nugget": 0.2 * variance + 0.3}
    assert Typical.values(LEARNED, 1900, 12, is_exact=False) == pytest.approx(expected)
