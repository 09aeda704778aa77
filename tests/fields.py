"""Small simulated inputs, and a CF checker, for tests of whole runs."""

import tempfile

import numpy as np
import oracle
import pandas as pd
import xarray as xr

TRUE = {"tau2": 1.0, "beta": 8e-4, "nugget": 0.05}


def monthly_field(months=1, seen=0.5, seed=0, box=(0, 50, 40, 75)):
    """Independent months from 2001 on a 5° grid: what is seen of them, and all of them."""
    rng, points = np.random.default_rng(seed), oracle.grid(*box)
    lon, lat = (np.unique(axis) for axis in points.T)
    values = [oracle.simulate("exponential", points, *TRUE.values(), rng) for _ in range(months)]
    time = pd.date_range("2001-01-01", periods=months, freq="MS") + pd.Timedelta(days=14)
    whole = xr.DataArray(
        np.reshape(values, (months, len(lat), len(lon))),
        {"time": time, "lat": lat, "lon": lon},
        name="anomaly",
        attrs={"units": "K"},
    )
    return whole.where(rng.random(whole.shape) < seen), whole


def assert_cf(*paths):
    from compliance_checker.runner import CheckSuite, ComplianceChecker

    if not CheckSuite.checkers:
        CheckSuite.load_all_available_checkers()
    for path in paths:
        with tempfile.NamedTemporaryFile("r") as report:
            passed, crashed = ComplianceChecker.run_checker(
                str(path), ["cf:1.8", "cf:1.11"], 0, "normal", output_filename=report.name
            )
            assert passed and not crashed, report.read()
