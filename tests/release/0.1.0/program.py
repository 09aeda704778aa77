"""A user's program. It prints the numbers that later versions must give too."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import crugp
from crugp import gp

numbers = {}
source = Path(__file__).with_name("source.nc")
field = xr.load_dataset(source)["anomaly"]
places = pd.DataFrame({"lon": [3.0, 21.0, 38.0], "lat": [44.0, 55.0, 66.0]})

for method in ("kile", "kale"):
    fitted = crugp.fit(field, method, years=2001, months=7, parameters={"nugget": 0.05})
    filled = fitted.predict(places, level=0.8)
    numbers[f"{method} parameters"] = fitted.parameters["estimate"]
    for name in ("estimate", "sd", "lower", "upper"):
        numbers[f"{method} {name}"] = filled[name]
    assert np.isfinite(fitted.area_means()["estimate"]).all()
    assert np.isfinite(fitted.scores()["rmse"]).all()
numbers["observed"] = fitted.observations["observed"].mean()

series = {"years": "2001-2002", "months": "1", "target": 10}
numbers["series"] = crugp.interpolate(source, "kile", **series)["estimate"]
assert crugp.interpolate(source, pooled=True, **series)["estimate"].notnull().all()

sampled = crugp.fit(source, "hmc0", years=2001, months=7, chains=2, warmup=20, draws=10)
assert sampled.posterior["posterior"]["tau2"].shape == (2, 10)
assert sampled.predict(places)["constraint"].notnull().all()
assert np.isfinite(sampled.scores()["rmse"]).all()

points = np.linspace(0, 20, 30)
values = np.sin(points + 0.3 * np.cos(7 * points**2)) + 0.1 * np.cos(11 * points**2)
data = gp.Observations(gp.Sites.in_plane(points, variance=0.09), values)
model = gp.Model(gp.SquaredExponential(), mean="zero", fixed={"nugget": 0.01})
fit = gp.fit_parameters(model, data)
tau2, beta, nugget = fit.parameters
prediction = gp.Kriging(model, data, fit.parameters).predict([7.8, 21.0])
numbers["gp parameters"] = [tau2, beta, nugget]
numbers["gp standard errors"] = fit.standard_errors
numbers["gp prediction"] = [prediction.lower, prediction.estimate, prediction.upper]
known = gp.Parameters(1.0, 0.3, 0.01)
numbers["gp kile"] = (
    gp.Kriging(model, data.ignoring_location_error(), known).predict([7.8]).estimate
)
numbers["gp kile error"] = gp.kile_error(model, data, known, [7.8]).mse
for kernel in (gp.Exponential(), gp.Matern32(), gp.Matern52()):
    sites = gp.Sites.on_sphere([[0, 50], [5, 50]], 7500, "isotropic")
    covariance = gp.induced_covariance(kernel, sites, gp.Parameters(2.0, 1e-3, 0.1))
    numbers[f"gp {type(kernel).__name__}"] = covariance

print(json.dumps({name: np.ravel(value).tolist() for name, value in numbers.items()}, indent=1))
