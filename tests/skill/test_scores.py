"""Scores of predictions, and a step's evidence, against quadrature and kriging afresh."""

from dataclasses import replace

import numpy as np
import oracle
import prepared
import pytest
from scipy import stats

from crugp.execution.blocks import stack
from crugp.inference.fitting import unfitted
from crugp.inference.problem import Observations
from crugp.inference.tails import Tails
from crugp.inference.transforms import TRANSFORMS
from crugp.inference.validation import Errors, spatial_blocks
from crugp.model.sites import Sites
from crugp.skill.evidence import NOMINAL, gather_evidence, mark_readings, no_evidence, skill_tables
from crugp.skill.tables import log_held_out, score_tables, zone_tables
from crugp.skill.tallies import Bins
from crugp.steps.fits import Status, StepFit
from crugp.steps.predictors import KrigingPredictor

TRUE = {"tau2": 1.0, "beta": 1e-3, "nugget": 0.1}
DATA = prepared.random_months(np.arange(2.5, 40, 5), np.arange(42.5, 70, 5), months=2)
# Each transform's way from a reading to the Gaussian field, and back.
WAYS = {
    "none": (lambda y: y, lambda x: x),
    "sqrt": (np.sqrt, lambda x: np.maximum(x, 0) ** 2),
    "log": (np.log, np.exp),
}


def predictors_of(setup):
    estimate = unfitted(setup.model(0), list(TRUE.values()), 0.0)
    fit = StepFit(estimate, Status.FINE)
    return [KrigingPredictor(step, setup.model(0), fit, setup.settings) for step in setup.steps()]


def kriged(data, points):
    """The mean and sd of new readings at the points."""
    seen = data.sites.points
    blocks = [
        oracle.covariance("exponential", a, b, 1.0, 1e-3)
        for a, b in ((seen, seen), (seen, points), (points, points))
    ]
    blocks[0] += 0.1 * np.eye(len(seen))
    weights, errors = oracle.krige(*blocks, np.ones((len(seen), 1)), np.ones((len(points), 1)))
    return data.values @ weights, np.sqrt(errors.diagonal() + 0.1)


def unseen_values(count=40):
    rng = np.random.default_rng(1)
    points = oracle.scatter(rng, count, (0, 40, 40, 70))
    return Observations(Sites.on_sphere(points), rng.standard_normal(count))


@pytest.mark.parametrize("transform", WAYS)
@pytest.mark.parametrize(("mean", "sd", "x"), [(0.2, 0.8, 1.1), (1.5, 0.3, 0.6), (0.3, 0.5, 0.0)])
def test_scores_are_the_integrals_that_define_them(transform, mean, sd, x):
    forward, back = WAYS[transform]
    errors = Errors(np.array([x - mean]), np.array([sd]))
    way = TRANSFORMS[transform]
    found = way.scores(np.array([x]), errors) if way else errors.scores()
    law = stats.norm(mean, sd)
    edges = mean + sd * np.linspace(-8, 8, 40_001)
    middles = (edges[1:] + edges[:-1]) / 2
    expectation = back(middles) @ np.diff(law.cdf(edges))
    crps = (law.cdf(middles) - (middles > x)) ** 2 @ np.diff(back(edges))
    reading = back(x)
    if transform == "sqrt" and reading == 0:
        likelihood = law.cdf(0)
    else:
        likelihood = (law.cdf(forward(reading + 1e-6)) - law.cdf(forward(reading - 1e-6))) / 2e-6
    assert found["squared_error"].item() == pytest.approx((reading - expectation) ** 2, rel=1e-5)
    assert found["crps"].item() == pytest.approx(crps, rel=2e-3)
    assert found["log_score"].item() == pytest.approx(-np.log(likelihood), rel=1e-6)


def test_each_schemes_scores_are_those_of_kriging_without_the_values(caplog):
    setup = prepared.setup_for(DATA, parameters=TRUE, level=0.8, intervals="normal")
    bins = Bins.of(setup.observations)
    truth = unseen_values()
    rows = []
    predictions = {"leave-one-out": [], "blocks": [], "held-out": []}
    for predictor in predictors_of(setup):
        step = replace(predictor.step, truth=truth)
        rows.append(gather_evidence(replace(predictor, step=step), bins))
        data = step.data
        every = np.arange(len(data))
        for scheme, blocks in (("leave-one-out", every[:, None]), ("blocks", spatial_blocks(data))):
            for block in blocks:
                found = kriged(data[np.setdiff1d(every, block)], data.sites.points[block])
                predictions[scheme].append([data.values[block], *found])
        predictions["held-out"].append([truth.values, *kriged(data, truth.sites.points)])

    summaries = [(setup, stack(rows))]
    tables = score_tables(summaries)
    overall = zone_tables(summaries)["zone_scores"].query("zone == 'all' and season == 'all'")
    for scheme, parts in predictions.items():
        value, mean, sd = np.hstack(parts)
        # The least level whose interval holds each value.
        needed = 2 * stats.norm.cdf(abs(value - mean) / sd) - 1
        expected = {
            "n": len(value),
            "rmse": np.sqrt(np.mean((value - mean) ** 2)),
            "crps": Errors(value - mean, sd).scores()["crps"].mean(),
            "log_score": -stats.norm.logpdf(value, mean, sd).mean(),
            "coverage": np.mean(needed < 0.8),
        }
        for table in (tables["scores"], overall):
            row = table.set_index("scheme").loc[scheme]
            assert row[list(expected)].to_dict() == pytest.approx(expected)
        assert row.bias == pytest.approx(np.mean(mean - value))
        curve = tables["calibration"].query("scheme == @scheme")
        np.testing.assert_allclose(curve.nominal, [*np.linspace(0.05, 0.95, 19), 0.99])
        np.testing.assert_allclose(curve.actual, [np.mean(needed < p) for p in curve.nominal])

    with caplog.at_level("INFO", "crugp"):
        caplog.clear()
        log_held_out(tables["scores"])
    (message,) = caplog.messages
    assert "kile on 80 held-out values" in message
    assert message.endswith(f"coverage {expected['coverage']:.1%}")


@pytest.mark.parametrize("transform", WAYS)
def test_a_readings_known_errors_widen_its_interval(transform):
    _, back = WAYS[transform]
    setup = prepared.setup_for(
        np.exp(DATA), parameters=TRUE, transform=transform, level=0.7, intervals="normal"
    )
    predictor = predictors_of(setup)[0]
    plain = unseen_values(200)
    values = 2 * abs(plain.values) + 0.01
    own, shared = np.random.default_rng(2).uniform(0.2, 1.5, (2, 200))
    marked = mark_readings(predictor, Observations(plain.sites, values, own, np.diag(shared)))
    mean, sd = kriged(predictor.step.data, plain.sites.points)
    sd = np.sqrt(sd**2 + own + shared)
    np.testing.assert_allclose(marked.sd, sd)
    np.testing.assert_allclose(marked.value, back(values))
    z = np.linspace(-9, 9, 901)
    expectation = np.average(back(mean + np.outer(z, sd)), 0, stats.norm.pdf(z))
    np.testing.assert_allclose(marked.estimate, expectation, rtol=1e-4)
    needed = 2 * stats.norm.cdf(abs(values - mean) / sd) - 1
    np.testing.assert_array_equal(marked.inside, needed < 0.7)
    np.testing.assert_array_equal(marked.inside_half, needed < 0.5)


def test_a_far_miss_and_narrow_intervals_are_warned_of(caplog):
    setup = prepared.setup_for(DATA[:1], parameters=TRUE, intervals="normal")
    (predictor,) = predictors_of(setup)
    truth = unseen_values()
    truth.values[:] += 5
    truth.values[0] = 99
    predictor = replace(predictor, step=replace(predictor.step, truth=truth))
    zone_tables([(setup, stack([gather_evidence(predictor, Bins.of(setup.observations))]))])
    (miss,) = (record for record in caplog.records if "misses 1 of 40" in record.message)
    assert miss.levelname == "WARNING"
    assert "too narrow" in caplog.text


def test_a_value_that_cannot_be_predicted_is_dropped(monkeypatch):
    predictor = predictors_of(prepared.setup_for(DATA, parameters=TRUE, intervals="normal"))[0]
    unseen = unseen_values(4)
    readings = predictor.readings(unseen.sites)
    readings.sd[1] = np.nan
    monkeypatch.setattr(predictor, "readings", lambda sites: readings)
    np.testing.assert_array_equal(mark_readings(predictor, unseen).value, unseen.values[[0, 2, 3]])


@pytest.mark.parametrize(("count", "schemes"), [(4, []), (5, ["leave-one-out", "blocks"])])
def test_cross_validation_needs_five_values(count, schemes):
    setup = prepared.setup_for(DATA, parameters=TRUE)
    predictor = predictors_of(setup)[0]
    step = replace(predictor.step, data=predictor.step.data[np.arange(count)])
    bins = Bins.of(setup.observations)
    rows = [no_evidence(bins), gather_evidence(replace(predictor, step=step), bins)]
    assert skill_tables({"kile": stack(rows)})["scores"].scheme.tolist() == schemes


def test_the_variogram_is_the_mean_over_every_pair_in_each_bin():
    setup = prepared.setup_for(DATA, parameters=TRUE)
    bins = Bins.of(setup.observations)
    predictors = predictors_of(setup)
    summary = stack([gather_evidence(predictor, bins) for predictor in predictors])
    other = summary | {"variogram": summary["variogram"] * np.array([1, 1, 5, 2])[:, None]}
    table = skill_tables({"kile": summary, "kale": other})["variogram"]
    pairs = []
    for data in (predictor.step.data for predictor in predictors):
        i, j = np.triu_indices(len(data), 1)
        arcs = oracle.haversine(data.sites.points[i], data.sites.points[j])
        fitted = 1.1 - oracle.covariance("exponential", *[data.sites.points] * 2, 1.0, 1e-3)[i, j]
        pairs.append([arcs, (data.values[i] - data.values[j]) ** 2 / 2, fitted, 2 * fitted])
    terms = np.hstack(pairs)
    counts, _ = np.histogram(terms[0], bins.distances)
    assert table.pairs.tolist() == counts[counts > 0].tolist()
    means = stats.binned_statistic(terms[0], terms, bins=bins.distances).statistic[:, counts > 0]
    np.testing.assert_allclose(table[["distance_km", "empirical", "kile", "kale"]].T, means, 1e-6)


def test_coverage_and_calibration_are_those_of_the_predictors_tails(monkeypatch):
    monkeypatch.setattr(KrigingPredictor, "tails", Tails(heaviness=1 / 4))
    setup = prepared.setup_for(DATA, parameters=TRUE, level=0.7, intervals="normal")
    predictor = predictors_of(setup)[0]
    plain = unseen_values(400)
    marked = mark_readings(predictor, Observations(plain.sites, plain.values, error_variance=0.5))
    mean, sd = kriged(predictor.step.data, plain.sites.points)
    z = abs(plain.values - mean) / np.sqrt(sd**2 + 0.5)
    needed = 2 * stats.t(4, scale=0.5**0.5).cdf(z) - 1
    np.testing.assert_array_equal(marked.inside, needed < 0.7)
    np.testing.assert_array_equal(marked.inside_nominal, needed[:, None] < NOMINAL)

    evidence = gather_evidence(predictor, Bins.of(setup.observations))
    scores = skill_tables({"kile": stack([evidence])})["scores"].set_index("scheme")
    errors, _ = predictor.cross_validate()
    is_inside = abs(errors.error / errors.sd) < stats.t(4, scale=0.5**0.5).ppf(0.85)
    assert scores.coverage["leave-one-out"] == pytest.approx(is_inside.mean())
