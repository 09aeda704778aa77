"""A long series is rounded far below its sd when it is written, and nothing else is."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

from crugp.output import precision
from crugp.output.datasets import differences
from crugp.output.writing import write_netcdf

STATED = 1 / 8192
STEPS, ROWS, COLUMNS = 6, 40, 50
STATISTICS = ("estimate", "sd", "lower", "upper")


@pytest.fixture(autouse=True)
def four_steps_are_short(monkeypatch):
    monkeypatch.setattr(precision, "MOST_EXACT_VALUES", 4 * ROWS * COLUMNS)


def maps(kind="anomaly", seed=0):
    """A method's maps, with gaps, a step that failed, and places whose value is certain."""
    rng = np.random.default_rng(seed)
    noise, spread = rng.standard_normal((2, STEPS, ROWS, COLUMNS))
    spread = np.exp(0.3 * spread)
    spread[:, 0] = 0
    spread[:, 1] = 1e-300
    noise[2] = spread[2] = np.nan
    fields = np.array([noise, spread, noise - 2 * spread, noise + 2 * spread])
    if kind == "kelvin":
        fields *= 1e-4
        fields[[0, 2, 3]] += 280
    elif kind == "rain":  # in kg m-2 s-1, and so skewed that the sd dwarfs the lower end
        fields = 1e-5 * np.exp(4 * fields)
        fields[1] = (fields[3] - fields[2]) / 4
    dims = "time", "lat", "lon"
    variables = {name: (dims, field) for name, field in zip(STATISTICS, fields, strict=True)}
    variables["constraint"] = dims, rng.random(noise.shape)
    variables["observed"] = dims, np.where(rng.random(noise.shape) < 0.2, fields[0], np.nan)
    variables["tau2"] = "time", rng.random(STEPS)
    return xr.Dataset(variables, {"time": np.arange(float(STEPS))})


def written(path, dataset, steps_a_block=1):
    starts = range(0, dataset.sizes["time"], steps_a_block)
    write_netcdf(path, (dataset.isel(time=slice(k, k + steps_a_block)) for k in starts))
    return xr.load_dataset(path)


@pytest.mark.parametrize("kind", ["anomaly", "kelvin", "rain"])
def test_a_long_series_is_within_its_stated_precision(tmp_path, kind):
    exact = maps(kind)
    written(tmp_path / "long.nc", exact)
    with netCDF4.Dataset(tmp_path / "long.nc") as file:
        assert "1/8192 of the sd" in file.precision
        read = {name: file[name][:].filled(np.nan) for name in exact}
    for name in (*STATISTICS, "constraint"):
        values = exact[name].values
        scale = np.abs(values) if name == "constraint" else np.minimum(abs(values), exact.sd.values)
        known = np.isfinite(values)
        np.testing.assert_array_equal(np.isfinite(read[name]), known)
        error = np.abs(read[name] - values)[known]
        assert np.all(error <= STATED * scale[known])
        assert np.any(error > STATED / 2 * scale[known])
    assert not np.any((read["lower"] > read["estimate"]) | (read["estimate"] > read["upper"]))
    for name in ("observed", "tau2"):
        np.testing.assert_array_equal(read[name], exact[name])
    xr.testing.assert_identical(exact, maps(kind))


def test_a_long_series_takes_under_two_fifths_of_its_size(tmp_path):
    long = xr.concat([maps(seed=seed) for seed in range(3)], "time")
    written(tmp_path / "long.nc", long, steps_a_block=9)
    assert (tmp_path / "long.nc").stat().st_size < 0.4 * long.nbytes


@pytest.mark.parametrize("steps_a_block", [1, 3, STEPS])
def test_the_size_of_the_whole_file_decides_however_it_is_cut(tmp_path, steps_a_block):
    short, long = maps().isel(time=slice(4)), maps().isel(time=slice(5))
    xr.testing.assert_identical(written(tmp_path / "short.nc", short, steps_a_block), short)
    cut = written(tmp_path / "cut.nc", long, steps_a_block)
    assert not cut.estimate[0].equals(long.estimate[0])
    xr.testing.assert_identical(cut, written(tmp_path / "whole.nc", long, STEPS))


def test_one_field_and_data_and_area_means_keep_every_digit_at_any_size(tmp_path, monkeypatch):
    monkeypatch.setattr(precision, "MOST_EXACT_VALUES", 1)
    for dataset in (maps().isel(time=[0]), maps()[["observed"]], maps().transpose(..., "time")):
        xr.testing.assert_identical(written(tmp_path / "exact.nc", dataset, STEPS), dataset)


def test_means_of_rounded_maps_do_not_claim_the_precision_of_those(tmp_path):
    months = written(tmp_path / "months.nc", maps())
    means = months.coarsen(time=3).mean(keep_attrs=True)
    found = written(tmp_path / "means.nc", means)
    xr.testing.assert_equal(found, means)
    assert found.attrs["precision"].startswith("Made from maps that were each rounded")


def test_small_differences_between_rounded_methods_survive(tmp_path):
    kile = maps()
    change = 0.01 * kile.sd
    kale = kile.assign(estimate=kile.estimate + change, upper=kile.upper + change)
    files = {"kile": written(tmp_path / "a.nc", kile), "kale": written(tmp_path / "b.nc", kale)}
    found = written(tmp_path / "differences.nc", differences(files))
    assert "1/4096 of the larger sd" in found.attrs["precision"]
    uncertain = kile.sd.values > 1e-6
    for name, bound in (("estimate", 2 * STATED), ("width", 4 * STATED)):
        error = abs(found[f"kale_minus_kile_{name}"] - change) / kile.sd
        assert error.values[uncertain].max() <= bound
    assert "precision" not in differences({"kile": kile, "kale": kale}).attrs
