"""The paper's field, against its own map and an independent calculation."""

import numpy as np
import pandas as pd
import pytest

import crugp

PAPER = {"months": "4-9", "region": [-180, 180, 45, 85], "mean": "zero"}
PRIORS = {"tau2": [0, 10], "beta": [1e-6, 1e-2], "nugget": [0, 10]}


def rms(difference):
    return np.sqrt(np.mean(np.square(difference)))


@pytest.mark.parametrize(
    ("method", "expected"),
    [("kile", [1.1687, 1.4208e-4, 0.07478]), ("kale", [1.1688, 1.4547e-4, 0.07024])],
)
def test_the_kriging_fits(reference, method, expected):
    fitted = crugp.fit(reference / "paper/summer2011.nc", method, **PAPER)
    np.testing.assert_allclose(fitted.parameters.estimate, expected, rtol=0.005)


def test_kile_is_the_authors_map(reference):
    table = pd.read_csv(reference / "paper/expected.csv")
    result = crugp.interpolate(reference / "paper/summer2011.nc", "kile", target=table, **PAPER)
    assert rms(result.estimate[0] - table.author_kriging_mean.values) < 0.004


@pytest.mark.parametrize("method", ["hmc", "hmc0"])
@pytest.mark.slow
def test_hmc_converges_by_default_to_the_independent_maps(reference, method):
    table, source = pd.read_csv(reference / "paper/expected.csv"), reference / "paper/summer2011.nc"
    result = crugp.interpolate(source, method, target=table, priors=PRIORS, **PAPER).isel(time=0)
    assert (result.rhat_max < 1.01, result.ess_min >= 400, result.status) == (True, True, 0)
    assert rms(result.estimate - table[f"{method}_mean"].values) < 0.005
    width = table[f"{method}_upper"] - table[f"{method}_lower"]
    assert rms(result.upper - result.lower - width.values) < 0.015
