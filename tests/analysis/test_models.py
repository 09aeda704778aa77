"""Each kind of model through the API, with location error, in every method and solver."""

import fields
import numpy as np
import pytest

import crugp
from crugp import gp

SEEN = fields.monthly_field(seen=0.4)[0]
CELLS = SEEN.to_dataset().assign(n=SEEN.copy(data=np.arange(70).reshape(SEEN.shape) % 7 + 1.0))
FIXED = {"tau2": 0.8, "beta": 8e-4, "nugget": 0.05}


class Cauchy(gp.Kernel):
    def correlation(self, r):
        return 1 / (1 + r**2)


MODELS = {
    "sum": {"kernel": "matern32 + Exponential"},
    "anisotropic": {"anisotropic": True},
    "own": {"kernel": Cauchy()},
    "cell means": {"support": "cell", "location_error": "cell", "counts": "n"},
}


@pytest.mark.parametrize("method", ["kile", "kale"])
@pytest.mark.parametrize("name", MODELS)
def test_vecchia_with_every_neighbour_is_the_dense_solver(name, method):
    dense, sparse = (
        crugp.interpolate(CELLS, method, variable="anomaly", solver=solver, **MODELS[name])
        for solver in ("dense", "vecchia")
    )
    for key in ("estimate", "sd", "upper"):
        np.testing.assert_allclose(sparse[key], dense[key], atol=0.01)


@pytest.mark.parametrize(
    ("method", "solver"), [("hmc", "dense"), ("hmc", "vecchia"), ("hmc0", "dense")]
)
def test_hmc_with_known_parameters_is_near_kriging_under_all_of_them_at_once(method, solver):
    shape = {"tau2_2": 0.2, "beta_2": 2e-3, "angle": 30, "ratio": 2}
    options = MODELS["sum"] | MODELS["anisotropic"] | MODELS["cell means"]
    options |= {"variable": "anomaly", "parameters": FIXED | shape, "transform": "log"}
    data = CELLS.assign(anomaly=np.exp(CELLS.anomaly))
    kriged = crugp.interpolate(data, "kale" if method == "hmc" else "kile", **options)
    effort = {"chains": 1, "warmup": 30, "draws": 40, "members": 2}
    sampled = crugp.interpolate(data, method, solver=solver, **effort, **options)
    assert np.abs((sampled.estimate - kriged.estimate) / kriged.sd).mean() < 0.15
    assert np.median(sampled.sd / kriged.sd) == pytest.approx(1, abs=0.1)
    assert sampled.members.min() > 0


def test_results_name_every_parameter():
    fitted = crugp.fit(SEEN, kernel="matern32+exponential", anisotropic=True, parameters="ratio=2")
    table = fitted.parameters.set_index("parameter")
    assert list(table.index) == ["tau2", "beta", "nugget", "angle", "ratio", "tau2_2", "beta_2"]
    assert table.units["beta_2"] == "km-1"
    assert (table.estimate["ratio"], table.fixed["ratio"]) == (2, "true")
    assert fitted.predict().angle.item() == table.estimate["angle"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"kernel": "matern32+exponentail"}, "Did you mean exponential"),
        ({"parameters": "tau2_2=1"}, "no parameter tau2_2"),
        ({"priors": "angle=0,90"}, "Set anisotropic"),
        ({"anisotropic": True, "parameters": "ratio=0.5"}, "1 or more"),
        ({"anisotropic": True, "kernel": Cauchy()}, "gp.Anisotropic"),
        ({"kernel": Cauchy}, "gp.Matern32"),
    ],
)
def test_a_model_that_cannot_work_is_refused(settings, message):
    with pytest.raises(crugp.InputError, match=message):
        crugp.fit(SEEN, **settings)


def test_points_have_no_cells_to_average_over():
    with pytest.raises(crugp.InputError, match="support: cell needs"):
        crugp.interpolate(SEEN, support="cell", target=SEEN[0].to_dataframe().reset_index())
