"""Each stage of learning on a few places, against plain dense algebra."""

from dataclasses import replace

import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import sqrtm
from scipy.optimize import minimize_scalar
from scipy.spatial.distance import cdist
from scipy.stats import norm

from crugp.covariance.learned.model import Background, Learned, Shrinkage, Smoothness
from crugp.learning import eras, shrinkage
from crugp.learning.background import _BackgroundTile, _sample_tiles, learn_background
from crugp.learning.departures import Anchoring, ValueCovariance, WhitenedFrame, summed_departure
from crugp.learning.exact_sites import exact_nugget
from crugp.learning.folds import Folds, HeldBack
from crugp.learning.history import History
from crugp.learning.procedure import _sd_at_every_site
from crugp.learning.spread import Spread
from crugp.learning.tasks import in_turn
from crugp.learning.trials import ErrorSums, repeats_for, trials_of
from crugp.model.sites import Sites

POINTS = oracle.grid(0, 20, 40, 55)
SIZE = len(POINTS)
BACKGROUND = Background(0.6, 900.0, 0.3, 1500.0, 0.05)
NUGGET = 0.1
SD = np.linspace(0.5, 2, SIZE)


def stationary(parameters=BACKGROUND):
    smooth, smooth_range, rough, rough_range, constant = parameters[:5]
    matrix = oracle.covariance("matern32", POINTS, POINTS, smooth, 1 / smooth_range)
    matrix += oracle.covariance("exponential", POINTS, POINTS, rough, 1 / rough_range)
    return matrix + constant


def record(years=3, months=(0,), missing=0.15, points=POINTS):
    rng = np.random.default_rng(0)
    shape = (years * len(months), len(points))
    return History(
        sites=Sites.on_sphere(points),
        anchors=len(points),
        values=np.where(rng.random(shape) < missing, np.nan, rng.standard_normal(shape)),
        station_share=1 / rng.integers(1, 4, shape),
        error_variance=rng.uniform(0, 0.1, shape),
        years=np.repeat(1901 + np.arange(years), len(months)),
        months=np.tile(months, years),
    )


def noise_of(history, nugget=NUGGET):
    return nugget * history.station_share + history.error_variance


def symmetric(scale, seed=0):
    matrix = np.random.default_rng(seed).standard_normal((SIZE, SIZE))
    return scale * (matrix + matrix.T)


@pytest.fixture(scope="module")
def frame():
    return WhitenedFrame(record(10), np.linspace(0.25, 1, 10), BACKGROUND, NUGGET)


def test_the_background_s_deviance_is_the_normal_s_and_has_its_gradient():
    history = record()

    def plain(logs):
        *parameters, nugget = np.exp(logs)
        total = 0.0
        for values, noise in zip(history.values, noise_of(history, nugget), strict=True):
            seen = np.isfinite(values)
            matrix = (stationary(parameters) + np.diag(noise))[seen][:, seen]
            total += np.linalg.slogdet(matrix)[1]
            total += values[seen] @ np.linalg.solve(matrix, values[seen])
        return total

    tile = _BackgroundTile(history, np.arange(SIZE)[::-1], np.arange(3))
    deviance, gradient = tile.deviance(BACKGROUND, NUGGET)
    at = np.log([*BACKGROUND[:5], NUGGET])
    assert deviance == pytest.approx(plain(at))
    numeric = [(plain(at + step) - plain(at - step)) / 2e-5 for step in 1e-5 * np.eye(6)]
    assert_allclose(gradient, numeric, rtol=1e-5)


def test_the_background_s_gradient_holds_under_location_error():
    history = replace(record(), sites=Sites.on_sphere(POINTS, 20_000))
    tile = _BackgroundTile(history, np.arange(SIZE), np.arange(3))

    def at(logs):
        *parameters, nugget = np.exp(logs) * [*BACKGROUND[:5], NUGGET]
        return tile.deviance(Background(*parameters), nugget)

    numeric = [(at(step)[0] - at(-step)[0]) / 2e-5 for step in 1e-5 * np.eye(6)]
    assert_allclose(at(np.zeros(6))[1], numeric, rtol=1e-5)


def test_the_background_that_is_fitted_is_the_one_that_made_the_values():
    history = record(400, missing=0)
    history.station_share[:] = 1
    history.error_variance[:] = 0
    # It is far from where the search starts.
    truth = stationary(Background(2.0, 1500.0, 0.1, 1000.0, 0.3)) + 0.3 * np.eye(SIZE)
    history.values[:] = history.values @ np.linalg.cholesky(truth).T
    background, nugget = learn_background(history, np.ones(400))
    # Its six numbers trade off, so the matrices are compared, in every direction.
    fitted = stationary(background) + nugget * np.eye(SIZE)
    assert_allclose(np.linalg.eigvals(np.linalg.solve(truth, fitted)).real, 1, atol=0.25)


def test_a_tile_is_a_cluster_and_some_far_sites_at_steps_that_count_and_saw_them():
    history = record(3, missing=0, points=oracle.grid(-100, 100, -40, 40))
    history.values[:] = [[0], [1], [2]]
    history.values[1, 20:] = np.nan
    tiles = _sample_tiles(history, np.array([1.0, 1e-3, 0.0]))
    for tile in tiles:
        places = tile.correlations[0].a.embedded
        distances = np.linalg.norm(places - places[0], axis=1)
        everywhere = np.sort(np.linalg.norm(history.sites.embedded - places[0], axis=1))
        assert_allclose(distances[:80], everywhere[:80])
        assert len(np.unique(places, axis=0)) == 120
        assert not any(step.values.any() for step in tile.steps)


def test_a_site_that_is_no_anchor_takes_the_sd_round_it():
    history = replace(record(20, points=np.vstack([POINTS, POINTS[[7, 2]] + 1e-4])), anchors=SIZE)
    history.values[:, :SIZE] *= 3 * SD
    spread = Spread(history.at_anchors(), np.ones(20))
    expected = spread.sd[:, [*range(SIZE), 7, 2]]
    assert_allclose(_sd_at_every_site(history, spread), expected, rtol=1e-3)


def test_one_station_has_the_whole_variance_wherever_it_is():
    history = replace(record(), sites=Sites.in_cells(POINTS, 5))
    values = ValueCovariance.stationary(history, BACKGROUND, NUGGET)
    assert values.between.diagonal().max() < 0.93
    assert_allclose(values.between.diagonal() + values.within, 0.6 + 0.3 + 0.05 + NUGGET)


def test_the_frame_whitens_the_values_at_their_harmonic_mean_noise(frame):
    history = record(10)
    weights = history.seen * np.linspace(0.25, 1, 10)[:, None]
    noise = 1 / np.average(1 / noise_of(history), 0, weights)
    assert_allclose(frame.root, sqrtm(stationary() + np.diag(noise)), atol=1e-8)
    assert_allclose(frame.station_share, np.average(history.station_share, 0, weights))
    assert frame.is_well_conditioned


def test_a_smooth_field_with_next_to_no_noise_is_not_well_conditioned():
    history = replace(record(), error_variance=np.zeros((3, SIZE)))
    smooth = Background(1.0, 50_000.0, 1e-7, 1000.0, 0.05)
    assert not WhitenedFrame(history, np.ones(3), smooth, 1e-7).is_well_conditioned


def shrunk(frame, departure, weight, taper):
    chords = cdist(frame.embedded, frame.embedded)
    tapered = departure / (1 + (chords / taper) ** 2)
    covariance = frame.root @ frame.root
    knee = np.quantile(np.linalg.eigvalsh(covariance), 0.85)
    large = sqrtm(covariance @ np.linalg.inv(covariance + knee * np.eye(SIZE)))
    return weight * tapered + (0.95 - weight) * large @ tapered @ large


def test_shrinkage_tapers_and_spares_the_large_scales(frame):
    found = frame.shrunk(symmetric(1), Shrinkage(weight=0.4, taper=800.0, bandwidth=1.0))
    assert_allclose(found, shrunk(frame, symmetric(1), 0.4, 800.0), atol=1e-5)


@pytest.mark.parametrize("are_errors_steady", [False, True])
@pytest.mark.parametrize("are_counts_steady", [False, True])
def test_em_takes_each_step_s_own_noise_and_weight(are_counts_steady, are_errors_steady):
    history = record(4).steps(np.array([0, 1, 2, 3, 1]))
    if are_counts_steady:
        history.station_share[:] = 1
    if are_errors_steady:
        history.error_variance[:] = history.error_variance[0]
    weights = np.array([1, 0.3, 0.5, 0.9, 0.7])
    expected = np.zeros((SIZE, SIZE))
    for weight, values, noise in zip(weights, history.values, noise_of(history), strict=True):
        seen = np.isfinite(values)
        inverse = np.linalg.inv((stationary() + np.diag(noise))[seen][:, seen])
        alpha = inverse @ values[seen]
        expected[np.ix_(seen, seen)] += weight * (np.outer(alpha, alpha) - inverse)
    covariance = ValueCovariance(stationary(), np.full(SIZE, NUGGET))
    found = summed_departure(history, weights, covariance, np.eye(SIZE))
    assert_allclose(found, expected, atol=1e-9)


def anchored(frame, departure):
    """Anchor a whitened departure. Return the field's, the nugget, and the change in the values."""
    features = sqrtm(stationary())
    multiples, nugget = Anchoring(frame, features)(departure)
    field = multiples / 1024
    more_noise = (nugget - NUGGET) * frame.station_share
    return field, nugget, features @ field @ features + np.diag(more_noise)


def test_anchoring_keeps_the_values_covariance(frame):
    departure = symmetric(0.03) + 0.2 * np.eye(SIZE)
    _, nugget, change = anchored(frame, departure)
    assert_allclose(nugget, NUGGET * (1 + departure.diagonal()))
    assert_allclose(change, frame.root @ departure @ frame.root, atol=4e-3)


@pytest.mark.parametrize(("size", "eigenvalue", "ratio"), [(-0.99, -0.8, 0.25), (99, 30, 4)])
def test_anchoring_bounds_the_departure_and_the_nugget(frame, size, eigenvalue, ratio):
    field, nugget, _ = anchored(frame, size * np.eye(SIZE))
    assert_allclose(field, eigenvalue * np.eye(SIZE), atol=1e-3)
    assert_allclose(nugget, ratio * NUGGET)


@pytest.fixture(scope="module")
def folds(frame):
    history = record(15, months=(1, 12))
    weights = np.repeat([0.5] * 10 + [1.0] * 5, 2)
    return Folds(history, weights, Spread(history, weights), frame, in_turn)


def test_folds_are_runs_of_whole_years_with_equal_weight(folds):
    assert_array_equal(folds.fold_of_step, np.repeat(range(5), [8, 8, 6, 4, 4]))


def test_years_of_no_weight_join_the_first_and_the_last_fold(frame):
    history = record(7)
    weights = np.array([0.0, 1, 1, 1, 1, 1, 0])
    folds = Folds(history, weights, Spread(history, weights), frame, in_turn)
    assert [part.steps.tolist() for part in folds.parts()] == [[0, 1], [2], [3], [4], [5, 6]]


@pytest.mark.parametrize("without", [None, 2])
def test_a_departure_is_the_weighted_mean_of_the_other_folds(folds, frame, without):
    weights = folds.weights * np.tile([np.exp(-1 / 8), 1], 15) * (folds.fold_of_step != without)
    expected = summed_departure(folds.history, weights, frame.values, frame.root) / weights.sum()
    assert_allclose(folds.departure(1, 2.0, without), expected, atol=1e-4)


def test_values_held_back_are_standardised_without_their_own_fold(folds):
    part = folds.parts()[7]
    assert (part.season, part.fold, part.steps.tolist()) == (1, 2, [17, 19, 21])
    held_back = folds.held_back(part)
    assert_allclose(held_back.sd, folds.spread.without(folds.fold_of_step == 2, 1))
    in_units = folds.history.values[part.steps] * folds.spread.sd[1]
    assert_allclose(held_back.history.values * held_back.sd, in_units)


def test_trials_show_clusters_of_a_step_s_own_values_and_hide_others():
    history = record(3, points=oracle.grid(-100, 100, -40, 40))
    history.values[1, 3:] = np.nan
    history.values[2, 40:] = np.nan
    trials = list(trials_of(history, 20))
    assert [trial.step for trial in trials] == [0] * 20 + [2] * 20
    for step, rows, shown in trials:
        count = history.seen[step].sum()
        assert history.seen[step, rows].all() and len(set(rows)) == len(rows)
        assert int(0.15 * count) <= shown <= min(0.7 * count, 200)
        assert len(rows) - shown == min(count - shown, 120)
    # As many values at random would leave gaps of about one cell.
    places = history.sites.embedded
    gaps = [cdist(places[rows[n:]], places[rows[:n]]).min(1).mean() for _, rows, n in trials[:20]]
    assert np.mean(gaps) > 1100
    alone = list(trials_of(history.steps(np.array([2])), 20))
    assert_array_equal(alone[-1].rows, trials[-1].rows)


def test_every_step_gets_a_trial():
    assert [repeats_for(200, steps) for steps in (30, 200, 900)] == [6, 1, 1]


def test_the_deviance_is_twice_the_log_score_at_the_best_scale():
    errors = np.array([0.5, -2.0, 1.0])
    variances = np.array([1.0, 2.0, 0.25])
    best = minimize_scalar(
        lambda log_scale: -2 * norm.logpdf(errors, 0, np.sqrt(np.exp(log_scale) * variances)).sum()
    )
    sums = ErrorSums.unstacked(ErrorSums.of(errors, variances).stacked())
    assert sums.deviance() == pytest.approx(best.fun - 3 * np.log(2 * np.pi * np.e))
    assert sums.loss() - sums.deviance() == pytest.approx(3 * np.log(5.25))


def kriged(matrix, values, shown, hidden):
    """The four sums of simple kriging's errors at the hidden rows."""
    weights = np.linalg.solve(matrix[np.ix_(shown, shown)], matrix[np.ix_(shown, hidden)])
    squares = (values[shown] @ weights - values[hidden]) ** 2
    variances = matrix[hidden, hidden] - (weights * matrix[np.ix_(shown, hidden)]).sum(0)
    return np.sum([np.log(variances), squares / variances, np.ones(len(hidden)), squares], 1)


def with_free_level(history, step):
    level = 10 * np.median(SD) / SD
    return stationary() + np.diag(noise_of(history)[step]) + np.outer(level, level)


@pytest.mark.parametrize(("is_well_conditioned", "rtol"), [(True, 1e-5), (False, 1e-6)])
def test_each_shrinkage_is_scored_by_kriging_the_gaps(
    frame, monkeypatch, is_well_conditioned, rtol
):
    monkeypatch.setattr(frame, "is_well_conditioned", is_well_conditioned)
    history = record()
    departures = [symmetric(0.05, seed) for seed in (0, 1)]
    tapers = np.array([500.0, 3000.0])
    found = shrinkage.score_shrinkages(HeldBack(history, SD), frame, departures, tapers, 2)["sums"]
    for departure, taper, weight in ((0, 1, 0), (1, 0, 2), (1, 1, 4)):
        kept = shrunk(frame, departures[departure], shrinkage.WEIGHTS[weight], tapers[taper])
        expected = np.zeros(4)
        for step, rows, shown in trials_of(history, 2):
            matrix = with_free_level(history, step) + frame.root @ kept @ frame.root
            expected += kriged(matrix, history.values[step], rows[:shown], rows[shown:])
        assert_allclose(found[departure, taper, weight], expected, rtol=rtol)


def test_every_weight_that_is_tried_leaves_the_background_a_share():
    assert (np.diff([0, *shrinkage.WEIGHTS, 1]) > 0).all()


def test_a_shrinkage_that_leaves_no_covariance_is_ruled_out(frame):
    held_back = HeldBack(record(), SD)
    found = shrinkage.score_shrinkages(held_back, frame, [-1.2 * np.eye(SIZE)], np.ones(1), 2)
    losses = ErrorSums.unstacked(found["sums"][0, 0]).loss()
    assert np.isfinite(losses[0]) and losses[-1] == np.inf


def test_the_shrinkage_of_least_loss_is_chosen_from_the_years_left_out(folds, frame):
    def run(function, tasks, count):
        for held_back, _, departures, tapers, _ in tasks:
            fold = folds.fold_of_step[folds.history.years == held_back.history.years[0]][0]
            season = int(held_back.history.months[0] == 12)
            assert_array_equal(departures[1], folds.departure(season, 2.5, without=fold))
            assert tapers[-1] > cdist(frame.embedded, frame.embedded).max()
            sums = np.ones((len(departures), len(tapers), 5, 4))
            sums[1, 0, 2, 3] = 0.5
            yield {"sums": sums}

    spacing = np.median(np.sort(cdist(frame.embedded, frame.embedded))[:, 1])
    assert shrinkage.choose_shrinkage(folds, run) == pytest.approx((0.65, 3 * spacing, 2.5))


def test_each_noise_is_scored_in_the_gaps_and_by_leaving_one_out():
    history = record()
    noises = np.array([0.0, 0.3])
    expected = np.zeros((3, 2, 2, 4))
    for step, rows, shown in trials_of(history, 2):
        # Errors are scored in the data's units, for one station.
        unit = SD / np.sqrt(history.station_share[step])
        values = history.values[step] * unit
        for column, noise in enumerate(noises):
            matrix = with_free_level(history, step) * np.outer(unit, unit) + noise * np.eye(SIZE)
            expected[step, 0, column] += kriged(matrix, values, rows[:shown], rows[shown:]) / 2
            for row in range(shown):
                others = np.delete(rows[:shown], row)
                expected[step, 1, column] += kriged(matrix, values, others, rows[[row]]) / 2
    covariance = ValueCovariance(stationary(), np.full(SIZE, NUGGET))
    assert_allclose(
        eras.score_noises(HeldBack(history, SD), covariance, noises, 2)["sums"], expected
    )


def test_an_error_s_gains_are_the_shares_that_an_excess_would_add_to_its_variance():
    history = record()
    shortfalls = np.linspace(0, 1, SIZE)
    excess = ValueCovariance(between=np.outer(shortfalls, shortfalls), within=shortfalls)
    covariance = ValueCovariance(stationary(), np.full(SIZE, NUGGET))
    found = eras.score_noises(HeldBack(history, SD), covariance, np.zeros(1), 1, excess)
    for step, rows, shown in trials_of(history, 1):
        matrix = with_free_level(history, step)
        seen, hidden = np.split(rows, [shown])
        errors = -np.eye(SIZE)[hidden]
        errors[:, seen] = np.linalg.solve(matrix[seen][:, seen], matrix[seen][:, hidden]).T
        parts = matrix, excess.between, np.diag(shortfalls * history.station_share[step])
        claimed, *added = (np.diag(errors @ part @ errors.T) for part in parts)
        is_of_step = found["step"] == step
        assert_array_equal(found["site"][is_of_step], hidden)
        assert_allclose(found["gains"][:, is_of_step], added / claimed, rtol=1e-6)
        z = errors @ np.nan_to_num(history.values[step]) / np.sqrt(claimed)
        assert_allclose(found["z"][0, is_of_step], z, rtol=1e-5)


def sums_of(scales, best_noises, count):
    """Sums of steps whose errors in gaps have these scales, and favour one of three noises each."""
    sums = np.zeros((len(scales), 2, 3, 4))
    sums[..., 0] = count * (np.arange(3) != np.array(best_noises)[:, None, None])
    sums[:, 0, :, 1] = count * np.array(scales)[:, None]
    sums[:, 1, :, 1] = count
    sums[..., 2] = count
    return sums


def test_an_era_has_its_years_scale_and_their_noise():
    history = record(2, missing=0)
    history = replace(history, years=np.array([1900, 2000]))
    history.station_share[:] = [[1.0], [0.25]]
    sums = sums_of(scales=[3.0, 0.5], best_noises=[2, 1], count=1e8)
    years, table = eras.fit_eras(history, sums, noises=np.array([0.0, 0.2, 0.7]))
    assert_array_equal(years, np.arange(1900, 2011))
    assert_allclose(table[0], [3.0, 3.0 * 0.7, 1.0], rtol=1e-4)
    assert_allclose(table[-2], [0.5, 0.5 * 0.2, 0.25], rtol=1e-4)
    assert_allclose(table[-1, [0, 2]], [1.75, 0.625], rtol=1e-4)


def test_few_predictions_leave_a_scale_near_one():
    # Ten predictions at a scale of 3 meet ten at 1 in the whole record's 2. Each year adds five
    # of those to its own, and is then drawn to the mean of all by fifty more.
    _, table = eras.fit_eras(record(1), sums_of([3.0], [0], count=10), np.zeros(3))
    own = 10 * np.exp(-(np.arange(11) ** 2) / 50)
    squares = np.append(3 * own + 2 * 5, 40)
    counts = np.append(own + 5, 20)
    usual = squares.sum() / counts.sum()
    assert_allclose(table[:, 0], (squares + 50 * usual) / (counts + 50))


def test_the_level_may_reach_the_farthest_year_s_mean():
    history = record(2, months=(1, 2), points=POINTS[:2])
    history.values[:] = [[1, 2], [3, np.nan], [-9, 1], [-2, -2]]
    assert eras.level_variance(history) == 9


def learned_by_hand(seasons=1):
    return Learned(
        anchors=POINTS,
        months=np.arange(1, seasons + 1),
        sd=np.outer(np.arange(1, seasons + 1), SD),
        nugget=np.outer(np.arange(1, seasons + 1), np.linspace(0.05, 0.2, SIZE)),
        exact_nugget=1.0,
        departure=np.array([symmetric(40, seed).round() for seed in range(seasons)], np.int16),
        moving_share=0.1,
        background=BACKGROUND,
        smoothness=Smoothness(0.5, 1000.0, 0.2),
        shrinkage=Shrinkage(0.5, 1000.0, 1.2),
        years=np.array([1901]),
        eras=np.array([[1.0, 0.0, 1.0], [2.0, 0.0, 1.0]]),
        level_variance=0.0,
    )


def field_at(learned, sites, season=0):
    features = learned.features(sites)
    departure = features @ (learned.departure[season] / 1024) @ features.T
    return BACKGROUND.between(sites, sites) + departure


def test_the_exact_nugget_has_the_greatest_expected_likelihood():
    learned = learned_by_hand()
    history = replace(record(6), sites=Sites.in_cells(POINTS, 5))
    share = np.average(history.station_share, 0, history.seen)
    within = 0.95 - BACKGROUND.between(history.sites, history.sites).diagonal()
    true = field_at(learned, history.sites) + np.diag((within + learned.nugget[0]) * share)
    field = field_at(learned, Sites.on_sphere(POINTS))

    def divergence(multiple):
        assumed = field + np.diag(multiple * learned.nugget[0])
        return np.linalg.slogdet(assumed)[1] + np.trace(np.linalg.solve(assumed, true))

    best = minimize_scalar(divergence, bounds=(0.01, 10)).x
    assert exact_nugget(learned, history) == pytest.approx(best, rel=1e-3)
    assert exact_nugget(learned, record()) == 1


def test_another_record_is_scored_under_its_own_month_s_covariance():
    learned = learned_by_hand(seasons=2)
    history = replace(record(4, months=(2,)), error_variance=np.zeros((4, SIZE)))
    # The usual scale is 2, and 200 trials are 50 a step.
    covariance = ValueCovariance(2 * field_at(learned, history.sites, 1), 2 * learned.nugget[1])
    sd = learned.sd[1]
    noises = eras.NOISES * 2 * np.median(sd) ** 2
    standardised = history.without_drift().standardised(sd[None])
    sums = eras.score_noises(HeldBack(standardised, sd), covariance, noises, 50)["sums"]
    expected = eras.fit_eras(standardised, sums, noises).eras * [2, 1, 1]
    assert_allclose(eras.eras_of_another(learned, history, in_turn).table.eras, expected, rtol=1e-5)
