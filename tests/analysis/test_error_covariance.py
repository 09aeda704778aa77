"""`error_covariance`, in HadCRUT5's layout, against kriging by hand and glomar-gridding."""

import jobs
import numpy as np
import oracle
import pytest
import xarray as xr
from fields import TRUE, assert_cf, monthly_field
from scipy.spatial.distance import cdist

import crugp
from crugp.analysis.sequence import PREPARE
from crugp.config.analysis import Analysis
from crugp.data.assemble import extra_layers
from crugp.data.fetch.inputs import source_files
from crugp.errors import InputError

FIXED = {"method": "kile", "parameters": TRUE, "years": 2001}
POINTS = oracle.grid(0, 50, 40, 75)
close = np.testing.assert_allclose


def field_covariance(points):
    lon, lat = np.radians(points).T
    unit = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    arcs = 2 * 6371 * np.arcsin(np.minimum(cdist(unit, unit) / 2, 1))
    return TRUE["tau2"] * np.exp(-TRUE["beta"] * arcs)


def by_hand(values, errors, points=POINTS):
    seen, prior = np.isfinite(values), field_covariance(points)
    among = (prior + errors + TRUE["nugget"] * np.eye(len(points)))[seen][:, seen]
    ones = np.ones((seen.sum(), 1))
    right = np.vstack([prior[seen], np.ones(len(points))])
    weights = np.linalg.solve(np.block([[among, ones], [ones.T, 0]]), right)
    variance = TRUE["tau2"] + TRUE["nugget"] - (weights * right).sum(0)
    return values[seen] @ weights[:-1], variance**0.5


def matrices(months):
    """A few ships, each with its own bias in the cells that it crosses."""
    rng = np.random.default_rng(5)
    ships = rng.random((months, len(POINTS), 6)) * (rng.random((months, len(POINTS), 6)) < 0.3)
    return ships @ ships.transpose(0, 2, 1)


def write(folder, stack, times, units="K2"):
    """A file a month, with the places shuffled and their longitudes a turn away."""
    order = np.random.default_rng(0).permutation(len(POINTS))
    coords = {
        f"{name}_vector_{k}": (f"location_index_{k}", degrees[order])
        for name, degrees in (("longitude", POINTS[:, 0] - 360), ("latitude", POINTS[:, 1]))
        for k in (1, 2)
    }
    dims = "time", "location_index_1", "location_index_2"
    for number, (matrix, time) in enumerate(zip(stack, times, strict=False)):
        variable = dims, matrix[np.ix_(order, order)][None], {"units": units}
        dataset = xr.Dataset({"tas_cov": variable}, coords | {"time": [time]})
        dataset.to_netcdf(
            folder / f"cov_{9 - number}.nc", encoding={"tas_cov": {"_FillValue": None}}
        )
    return str(folder / "cov_*.nc")


@pytest.fixture(scope="module")
def field():
    return monthly_field(3, seen=0.6)[0]


@pytest.mark.parametrize("is_lazy", [False, True])
def test_each_month_gets_its_matrix_added_to_its_errors(field, tmp_path, monkeypatch, is_lazy):
    if is_lazy:
        monkeypatch.setattr(extra_layers, "_LOADED_VALUES", 0)
    stack = matrices(3)
    stored = 1e6 * stack
    stored[:, :9] = stored[:, :, :9] = 9.969209968386869e36
    stack[:, :9] = stack[:, :, :9] = 0
    data = xr.Dataset({"t": field, "sd": xr.full_like(field, 0.3)})
    keys = {"error_covariance": write(tmp_path, stored, field.time.values, "mK2")}
    keys |= {"months": "1-3", "monthly": True, "observation_error": "sd", "region": [0, 40, 40, 75]}
    found, inside = crugp.interpolate(data, **keys, **FIXED), POINTS[:, 0] < 40
    for month, matrix in enumerate(stack + 0.09 * np.eye(len(POINTS))):
        values = field[month].values.ravel()[inside]
        expected = by_hand(values, matrix[inside][:, inside], POINTS[inside])
        close(np.reshape([found.estimate[month], found.sd[month]], (2, -1)), expected, atol=1e-8)


def test_means_over_steps_and_cells_carry_their_covariance(field, tmp_path):
    stack, seen = matrices(3), field.notnull().values.reshape(3, -1)
    keys = {
        "months": "1-3",
        "min_fraction": 0.6,
        "error_covariance": write(tmp_path, stack, field.time.values),
    }
    weights = seen / np.maximum(seen.sum(0), 1) * (seen.sum(0) >= 2)
    season = np.einsum("ti,tij,tj->ij", weights, stack, weights)
    close(crugp.fit(field, **keys, **FIXED).observations.error_covariance[0], season)

    cell = (POINTS[:, 1] - 40) // 10 * 5 + POINTS[:, 0] // 10
    mean = (cell == np.arange(20)[:, None]) * weights.any(0) * np.cos(np.radians(POINTS[:, 1]))
    mean /= np.maximum(mean.sum(1, keepdims=True), 1e-300)
    gridded = crugp.fit(field, grid=10, **keys, **FIXED).observations
    close(gridded.error_covariance[0], mean @ season @ mean.T)

    thinned = crugp.fit(field, thin=20, **keys, **FIXED).observations
    rows = ((thinned.lat - 40) // 5 * 10 + thinned.lon // 5).values.astype(int)
    close(thinned.error_covariance[0], season[np.ix_(rows, rows)])


@pytest.mark.parametrize("method", ["kale", "hmc"])
def test_a_bias_that_all_share_widens_every_result_by_itself(field, tmp_path, method):
    spec = write(tmp_path, np.full((1, 70, 70), 4.0), field.time.values)
    keys = FIXED | {"method": method, "months": 1, "chains": 1, "warmup": 4, "draws": 8}
    plain, biased = (crugp.fit(field, error_covariance=each, **keys) for each in (None, spec))
    close(biased.predict().sd ** 2 - plain.predict().sd ** 2, 4, 0.05 if method == "hmc" else 1e-6)
    if method == "hmc":
        return
    close(biased.area_means().sd ** 2 - plain.area_means().sd ** 2, 4, 0.01)
    assert 1.4 < biased.predict(members=100).members.mean(("lat", "lon")).std() < 2.6


def test_what_cannot_work_is_refused(field, tmp_path):
    good = matrices(1)
    for stack, units, keys, cause in (
        (good - 0.01 * np.eye(70), "K2", {}, "not positive semi-definite"),
        (good + np.tri(70), "K2", {}, "not symmetric"),
        (good * np.nan, "K2", {}, "missing at every observation"),
        (good, "K", {}, r"is in K\. Give it in"),
        (good, "K2", {"months": 2}, "no matrix in Feb 2001"),
        (good, "K2", {"solver": "vecchia"}, "needs the dense solver"),
        (good, "K2", {"transform": "sqrt"}, "transform changes"),
    ):
        spec = write(tmp_path, stack, field.time.values, units)
        with pytest.raises(InputError, match=cause):
            crugp.fit(field, error_covariance=spec, **FIXED | {"months": 1} | keys)
    with pytest.raises(InputError, match="has no row for"):
        crugp.fit(field.assign_coords(lon=field.lon + 1), error_covariance=spec, months=1, **FIXED)
    field.to_netcdf(tmp_path / "plain.nc")
    with pytest.raises(InputError, match="has no matrix for"):
        crugp.fit(field, error_covariance=tmp_path / "plain.nc", months=1, **FIXED)


def test_the_workflow_stores_the_matrices_and_watches_their_files(field, tmp_path, monkeypatch):
    monkeypatch.setattr(extra_layers, "_LOADED_VALUES", 0)
    field.to_netcdf(tmp_path / "in.nc")
    spec = write(tmp_path, matrices(3), field.time.values) + ":tas_cov"
    keys = {"years": 2001, "months": "1-3", "monthly": True, "error_covariance": spec}
    settings = Analysis(source=str(tmp_path / "in.nc"), **keys)
    assert len(source_files(settings)) == 4
    monkeypatch.chdir(tmp_path)
    jobs.make(jobs.folder_of(**dict(settings)), PREPARE)
    seen = field.notnull().values.reshape(3, -1)
    stored = xr.load_dataset("results/mine/observations.nc").error_covariance
    close(stored, matrices(3) * seen[:, None] * seen[..., None])
    assert_cf("results/mine/observations.nc")


def test_hadsst4_agrees_with_glomar_gridding(reference):
    kriging = pytest.importorskip("glomar_gridding.kriging")
    [source] = reference.glob("ocean/HadSST*2014_03.nc")
    [matrix] = reference.glob("ocean/HadCRUT*error_covariance*.nc")
    [uncorrelated] = reference.glob("ocean/HadCRUT*uncorrelated*.nc")
    keys = {"error_covariance": matrix, "observation_error": uncorrelated, "predict": "latent"}
    ours = crugp.interpolate(source, "kile", parameters=TRUE | {"nugget": 0}, domain="all", **keys)

    values = xr.load_dataset(source).tos.values.ravel().astype(float)
    seen = np.flatnonzero(np.isfinite(values))
    errors = xr.load_dataset(matrix).tas_cov.values[0][np.ix_(seen, seen)].astype(float)
    errors += np.diag(xr.load_dataset(uncorrelated).tas_unc.values.ravel()[seen] ** 2)
    prior = field_covariance(oracle.grid(-180, 180, -90, 90))
    peer = kriging.OrdinaryKriging(prior, seen, values[seen], errors)
    close(ours.estimate.values.ravel(), peer.solve(), atol=1e-6)
    close(ours.sd.values.ravel(), peer.get_uncertainty(), atol=1e-6)
