"""Roots and logarithms, against Monte Carlo and a simulated truth."""

import logging

import numpy as np
import oracle
import pandas as pd
import pytest
from scipy import stats

import crugp
from crugp.inference.mixtures import Prediction
from crugp.inference.transforms import TRANSFORMS
from crugp.inference.validation import Errors

BACK = {"log": np.exp, "sqrt": lambda x: np.maximum(x, 0) ** 2}
TRUE = {"tau2": 0.5, "beta": 2e-3, "nugget": 0.1}
BOX = (0, 20, 40, 55)


def rain(name, count=60):
    rng = np.random.default_rng(0)
    points = oracle.scatter(rng, count, BOX)
    values = BACK[name](0.7 + oracle.simulate("exponential", points, *TRUE.values(), rng))
    return pd.DataFrame({"lon": points[:, 0], "lat": points[:, 1], "rain": values})


@pytest.mark.parametrize("name", BACK)
def test_moments_and_scores_are_those_of_draws(name):
    mean, sd, x = np.array([[0.2, 1.5, -0.3], [0.8, 0.3, 0.5], [1.1, 1.4, 0.0]])
    draws = BACK[name](mean + sd * stats.norm.ppf((np.arange(200_000)[:, None] + 0.5) / 200_000))
    found = TRANSFORMS[name].prediction(Prediction(mean, sd, mean - sd, mean + sd, 0 * sd), 0.0)
    np.testing.assert_allclose(found.estimate, draws.mean(0), rtol=1e-3)
    np.testing.assert_allclose(found.sd, draws.std(0), rtol=5e-3)
    scores, reading = TRANSFORMS[name].scores(x, Errors(x - mean, sd)), BACK[name](x)
    apart = np.abs(draws - np.random.default_rng(0).permutation(draws)).mean(0)
    np.testing.assert_allclose(
        scores["crps"], np.abs(draws - reading).mean(0) - apart / 2, rtol=0.02
    )
    density = (np.abs(draws - reading) < 0.01).mean(0) / 0.02
    chance = np.where(reading > 0, density, (draws == 0).mean(0))
    np.testing.assert_allclose(scores["log_score"], -np.log(chance), atol=0.01)


@pytest.mark.parametrize("name", BACK)
def test_points_cells_and_areas_are_those_of_worlds_on_a_fine_lattice(name):
    table, fine = rain(name), oracle.grid(*BOX, 0.5)
    table = table[table.rain > 0]
    points, rng = table[["lon", "lat"]].values, np.random.default_rng(0)
    blocks = [
        oracle.covariance("exponential", a, b, 0.5, 2e-3)
        for a, b in ((points, points), (points, fine), (fine, fine))
    ]
    blocks[0] += 0.1 * np.eye(len(points))
    weights, errors = oracle.krige(*blocks, np.ones((len(points), 1)), np.ones((len(fine), 1)))
    mean = (np.log if name == "log" else np.sqrt)(table.rain.values) @ weights
    root = np.linalg.cholesky(errors + 0.1 * np.eye(len(fine)))
    worlds = BACK[name](mean + rng.standard_normal((6000, len(fine))) @ root.T)
    area = np.cos(np.radians(fine[:, 1]))
    cells = (worlds * area).reshape(-1, 6, 5, 8, 5).sum((2, 4)) / area.reshape(6, 5, 8, 5).sum(
        (1, 3)
    )

    fitted = crugp.fit(table, transform=name, parameters=TRUE, region=BOX)
    for latent in ("observable", "latent"):
        at_points = fitted.predict(0.5, predict=latent).estimate.values.ravel()
        assert np.mean(at_points) == pytest.approx(worlds.mean(), rel=0.005)
    by_cell = fitted.predict(2.5, support="cell", members=2000).isel(time=0)
    assert np.sqrt(np.mean((by_cell.estimate / cells.mean(0) - 1) ** 2)) < 0.03
    assert np.mean(by_cell.members.mean("member") / cells.mean(0)) == pytest.approx(1, abs=0.015)
    inside = (by_cell.lower.values < cells) & (cells < by_cell.upper.values)
    assert inside.mean() == pytest.approx(0.95, abs=0.02)
    region, means = fitted.area_means().sel(area="region").isel(time=0), worlds @ area / area.sum()
    assert region.estimate == pytest.approx(means.mean(), rel=0.005)
    assert region.sd == pytest.approx(means.std(), rel=0.08)
    inside = (region.lower.item() < means) & (means < region.upper.item())
    assert inside.mean() == pytest.approx(0.95, abs=0.02)


def test_held_out_scores_are_in_the_datas_units(tmp_path):
    table = rain("sqrt", 260)
    table[60:].to_csv(tmp_path / "held.csv", index=False)
    fitted = crugp.fit(table[:60], transform="sqrt", holdout=tmp_path / "held.csv")
    at, held = fitted.predict(table[60:]).isel(time=0), table.rain[60:].values
    scores = fitted.scores().set_index("scheme").loc["held-out"]
    assert scores.rmse == pytest.approx(np.sqrt(np.mean((at.estimate.values - held) ** 2)))
    assert scores.coverage == pytest.approx(np.mean((at.lower <= held) & (held <= at.upper)))
    assert at.lower.min() == 0


def test_values_that_a_transform_cannot_take_are_refused():
    with pytest.raises(crugp.InputError, match=r"\d+ are zero. Set `transform: sqrt`"):
        crugp.fit(rain("sqrt"), transform="log")
    with pytest.raises(crugp.InputError, match="not negative, and one is -"):
        crugp.fit(rain("log").eval("rain = rain - 1"), transform="sqrt")
    with pytest.raises(crugp.InputError, match="baseline makes anomalies"):
        crugp.fit(rain("log"), transform="log", baseline="1961-1990")


def test_negative_estimates_of_an_amount_name_the_transform(caplog):
    shower = rain("log").eval("rain = 30 * exp(-((lon - 9) ** 2 + (lat - 47) ** 2) / 8)").round(1)
    with caplog.at_level(logging.WARNING):
        assert "transform: sqrt" in crugp.interpolate(shower, kernel="matern52").attrs["warning"]
        assert "transform: sqrt" in caplog.text
    assert crugp.interpolate(shower, transform="sqrt", members=3).members.min() >= 0
    assert "warning" not in crugp.interpolate(shower.eval("rain = rain - 5")).attrs
