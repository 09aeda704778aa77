"""The hindcast: what it hides, that nothing leaks from there, and how it scores."""

import climate
import numpy as np
import oracle
import pandas as pd
import pytest
import xarray as xr
import yaml
from scipy import stats

import crugp
from crugp import gp
from crugp.cli import main
from crugp.config.analysis import Analysis
from crugp.config.checking import checked
from crugp.inference.validation import cross_validate
from crugp.skill import hindcast_scores

FIXED = {"tau2": 1.0, "beta": 8e-4, "nugget": 0.05}
YEARS = "1991-1992:1971-1972"


def gappy(years=22, months=(1,)):
    """A record from 1971 whose first two years are sparse, and what a hindcast hides of it."""
    whole = climate.record(years, months)
    early = 2 * len(months)
    kept = np.random.default_rng(1).random(whole.shape) < 0.9
    kept[:early] = np.random.default_rng(2).random(kept[:early].shape) < 0.4
    hidden = np.zeros_like(kept)
    hidden[20 * len(months) :][:early] = ~kept[:early]
    return whole.where(kept), hidden & kept


def overall(table):
    return table.query("zone == 'all' and season == 'all'").iloc[0]


@pytest.mark.parametrize(
    "text",
    [
        "1981-1990:1881-1890",
        "1981-1990,1881-1890",
        "1981-1990 as 1881-1890",
        "1981–1990 with the coverage of 1881–1890",
        "1981:1990 1881:1890",
        "1981 to 1990 / 1881 to 1890",
        "'[1981-1990, 1881-1890]'",
        "test=1981-1990,coverage=1881-1890",
        "[1981-1990, 1881-1890]",
        "[[1981, 1990], [1881, 1890]]",
        "[1981, 1990, 1881, 1890]",
        "{coverage: 1881-1890, test: 1981-1990}",
        "{years: [1981, 1990], as: 1881-1890}",
        "1981-1990: 1881-1890",
    ],
)
def test_spellings(text):
    settings = checked(Analysis, {"hindcast": yaml.safe_load(text)})
    assert settings.hindcast == ((1981, 1990), (1881, 1890))
    assert Analysis.model_validate_json(settings.model_dump_json()) == settings


@pytest.mark.parametrize(
    ("value", "mend"),
    [
        ("1981-1990", "then those whose coverage"),
        ([1981, 1990], "test first"),
        ("1881-1890:1981-1990", "test first"),
        ("1981-1990:1881", "as many years"),
        ("1981-90:1881-90", "in full"),
        ({"test": 1990, "years": 1890}, "then those whose coverage"),
        ({"test": 1990, "other": 1890}, "then those whose coverage"),
        (True, "then those whose coverage"),
    ],
)
def test_bad_spellings_name_their_mend(value, mend):
    with pytest.raises(crugp.InputError, match=f"hindcast.*{mend}"):
        checked(Analysis, {"hindcast": value})


@pytest.mark.parametrize("transform", ["none", "log"])
def test_scores_match_a_plain_calculation(transform):
    record, hidden = gappy(months=(1, 2, 7, 8))
    forward, back = (np.log, np.exp) if transform == "log" else (np.asarray, np.asarray)
    data = record.copy(data=back(record.values))
    settings = {"parameters": FIXED, "mean": "zero", "transform": transform, "months": "1,2,7,8"}
    table = crugp.fit(data, "kile", monthly=True, years=1980, **settings).hindcast(YEARS)

    k = oracle.covariance("exponential", climate.POINTS, climate.POINTS, 1.0, 8e-4)
    k += 0.05 * np.eye(len(k))
    rows = []
    for step in range(80, 88):
        values, gap = data.values[step].ravel(), hidden[step].ravel()
        seen = np.isfinite(values) & ~gap
        weights = np.linalg.solve(k[seen][:, seen], k[seen][:, gap])
        mean = forward(values[seen]) @ weights
        sd = np.sqrt(1.05 - (weights * k[seen][:, gap]).sum(0))
        law = stats.lognorm(sd, scale=np.exp(mean)) if transform == "log" else stats.norm(mean, sd)
        found = {"error": law.mean() - values[gap], "log": -law.logpdf(values[gap])}
        found |= {"inside": abs(law.cdf(values[gap]) - 0.5) < 0.475, "lat": climate.POINTS[gap, 1]}
        rows.append(pd.DataFrame(found).assign(step=step))
    rows = pd.concat(rows)
    north_in_winter = rows[(rows.lat > 55) & (rows.step % 4 < 2)]
    for part, zone, season in ((rows, "all", "all"), (north_in_winter, "north of 55N", "DJF")):
        row = table[(table.zone == zone) & (table.season == season)].iloc[0]
        means = np.array(
            [
                np.average(s.error, weights=np.cos(np.radians(s.lat)))
                for _, s in part.groupby("step")
            ]
        )
        expected = {
            "n": len(part),
            "rmse": np.mean(part.error**2) ** 0.5,
            "bias": part.error.mean(),
            "log_score": part.log.mean(),
            "coverage": part.inside.mean(),
            "gap_mean_rmse": np.mean(means**2) ** 0.5,
            "gap_mean_bias": means.mean(),
        }
        assert row[list(expected)].to_dict() == pytest.approx(expected, rel=1e-6)


def test_a_hidden_value_keeps_its_location_error_counts_and_known_error():
    record, hidden = gappy()
    rng = np.random.default_rng(0)
    counts, error = rng.integers(1, 6, record.shape), rng.uniform(0, 0.5, record.shape)
    data = record.to_dataset().assign(n=(record.dims, counts), e=(record.dims, error))
    keys = {"variable": "anomaly", "counts": "n", "observation_error": "e"}
    fitted = crugp.fit(data, parameters=FIXED, location_error="cell", **keys)
    # Leaving a block out of the whole field is another way to the same prediction.
    has = np.isfinite(record.values[20].ravel())
    sites = gp.Sites.in_cells(climate.POINTS[has], 5, counts[20].ravel()[has])
    whole = gp.Observations(sites, record.values[20].ravel()[has], error[20].ravel()[has] ** 2)
    gap = hidden[20].ravel()[has]
    blocks = [np.flatnonzero(gap), np.flatnonzero(~gap)[:1]]
    left = cross_validate(gp.Kriging(gp.Model(), whole, FIXED), blocks)
    expected = -stats.norm.logpdf(left.error[gap], scale=left.sd[gap]).mean()
    assert overall(fitted.hindcast("1991:1971")).log_score == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    "settings",
    [
        {"baseline": "1975-1992", "baseline_method": "anova", "pooled": True, "mean": "sample"},
        {"covariance": "learned", "baseline": "1973-1992"},
        {"covariance": "learned", "learn_from": "itself"},
    ],
)
def test_changing_the_hidden_values_changes_no_prediction(settings, monkeypatch):
    record, hidden = gappy()
    record, hidden = record[:, :5, :5], hidden[:, :5, :5]
    marks, mark = [], hindcast_scores.mark_readings
    monkeypatch.setattr(
        hindcast_scores, "mark_readings", lambda *given: marks.append(mark(*given)) or marks[-1]
    )
    for data in (record, record + 3 * hidden):
        given = settings | ({"learn_from": data} if "learn_from" in settings else {})
        crugp.fit(data, **given).hindcast(YEARS)
    assert len(marks) == 4
    for before, after in zip(marks[:2], marks[2:], strict=True):
        np.testing.assert_allclose(after.value, before.value + 3)
        np.testing.assert_allclose(after.estimate, before.estimate, atol=1e-12)
        np.testing.assert_array_equal(after.sd, before.sd)


def test_a_saved_covariance_must_not_have_seen_the_tested_years():
    record = gappy()[0][:, :5, :5]
    learn = {"covariance": "learned", "hindcast": YEARS}
    blind = crugp.fit(record, learn_years="1971-1990", **learn)
    saved = crugp.fit(record, learn_from=blind.covariance, **learn)
    assert overall(saved.hindcast()).rmse == pytest.approx(overall(blind.hindcast()).rmse)
    with pytest.raises(crugp.InputError, match="may have learned from the values"):
        saved.hindcast("1990:1971")


def test_a_winter_takes_the_december_before_it():
    record, _ = gappy(months=(1, 2, 12))
    fitted = crugp.fit(record, "kile", parameters=FIXED, months="DJF", monthly=True, years=1980)
    tested, earlier = (record.sel(time=slice(f"{y - 1}-12", f"{y}-02")) for y in (1991, 1972))
    row = overall(fitted.hindcast("1991:1972"))
    assert (row.fields, row.n) == (3, np.sum(tested.notnull().values & earlier.isnull().values))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"hindcast": "1991:1960"}, "`hindcast` 1960–1991 is outside the record"),
        ({"hindcast": YEARS, "baseline": 1992}, "normals would hold the hidden values"),
        ({"hindcast": "1992:1990"}, "hides nothing"),
        ({"hindcast": "1992:1989"}, "hides everything"),
        ({}, "Give the years"),
    ],
)
def test_a_hindcast_that_cannot_work_says_why(settings, message):
    record = climate.record(22)
    record[18] = np.nan
    with pytest.raises(crugp.InputError, match=message):
        crugp.fit(record, "kile", parameters=FIXED, **settings).hindcast()


def test_hmc_samples_no_more_fields_than_were_asked_for():
    def methods(**settings):
        whole = Analysis(hindcast="1981-1990:1881-1890", monthly=True, **settings)
        assert whole.for_hindcast().methods_for((1981, 1990)) == whole.methods_for((1981, 1990))
        return whole.methods_for((1981, 1990))

    assert methods(years=2000, months=7) == ("kile", "kale")
    assert methods(years=2000, methods="hmc") == ("kale",)
    assert methods(years="1981-1990", methods="hmc,kile") == ("hmc", "kile")


def test_the_command_takes_it_unquoted_and_writes_what_python_returns(tmp_path):
    record = gappy()[0]
    record.to_netcdf(source := tmp_path / "in.nc")
    command = ["interpolate", str(source), "-o", str(tmp_path / "out.nc"), "--cores", "1"]
    main([*command, "--hindcast", "1991-1992", "as", "1971-1972"])
    written = pd.read_csv(tmp_path / "out_tables/hindcast.csv", keep_default_na=False)
    expected = crugp.fit(record).hindcast(YEARS)
    pd.testing.assert_frame_equal(written, expected, check_dtype=False, rtol=1e-6)
    tiles = pd.read_csv(tmp_path / "out_tables/coverage_map.csv").query("scheme == 'hindcast'")
    assert tiles.n @ tiles.coverage == pytest.approx(expected.n[0] * expected.coverage[0])
    assert xr.load_dataset(tmp_path / "out.nc").year.values.tolist() == [1992]

    main([*command, "--tables", str(tmp_path / "out_tables")])
    assert not (tmp_path / "out_tables/hindcast.csv").exists()


def test_the_command_scores_a_stationary_model_beside_a_learned_one(tmp_path):
    record = gappy()[0][:, :5, :5]
    record.to_netcdf(source := tmp_path / "in.nc")
    command = ["interpolate", str(source), "-o", str(tmp_path / "out.nc"), "--cores", "1"]
    main([*command, "--hindcast", YEARS, "--covariance", "learned"])
    written = pd.read_csv(tmp_path / "out_tables/hindcast.csv", keep_default_na=False)
    for covariance, settings in (("learned", {}), ("stationary", {"pooled": True})):
        expected = crugp.fit(record, covariance=covariance, **settings).hindcast(YEARS)
        rows = written[written.covariance == covariance].reset_index(drop=True)
        pd.testing.assert_frame_equal(rows, expected, check_dtype=False, rtol=1e-5)


@pytest.mark.slow
def test_the_1980s_with_the_gaps_of_the_1880s(reference, caplog):
    """The expected values are from a separate NumPy script, which scored at cell centres."""
    fitted = crugp.fit(reference / "crutem/crutem3_rebuilt.nc", years=1850, monthly=True)
    table = fitted.hindcast("1981-1990:1881-1890").set_index(["zone", "season"])
    scores = table.loc[("all", "all"), ["rmse", "crps", "log_score", "coverage", "gap_mean_rmse"]]
    assert scores.tolist() == pytest.approx([1.333, 0.641, 1.685, 0.897, 0.174], abs=0.003)
    assert table.coverage["tropics", "all"] == pytest.approx(0.976, abs=0.002)
    assert "65.2% north of 55N in DJF" in caplog.text and "covariance: learned" in caplog.text
