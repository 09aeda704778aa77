"""The hindcast that removes regions: it is blind, scores what users get, and sees lasting error."""

import logging
from dataclasses import replace

import climate
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import crugp
from crugp.analysis import region_hindcast
from crugp.analysis.pipeline import Pipeline
from crugp.analysis.sequence import HINDCAST, PREPARE
from crugp.analysis.stage import Task
from crugp.cli import main
from crugp.config.analysis import Analysis
from crugp.config.checking import checked
from crugp.errors import InputError
from crugp.execution.runner import Runner
from crugp.output.ownership import is_our_result
from crugp.skill.removed_regions import FIRST_HALF, WHOLE_RECORD, Removal, choose_regions

KEYS = {"covariance": "learned", "years": "all", "location_variance": 0, "intervals": "normal"}
REMOVAL = Removal(choose_regions(np.unique(climate.POINTS, axis=0), seed=0), second_half=2001)
KINDS = REMOVAL.kind_at(climate.POINTS).reshape(8, 10)


def changing_record(months=(1,)):
    """1971 to 2030, with trends that differ between regions by far more than weather's would."""
    record = climate.record(60, months)
    pattern = 1 + np.sin(record["lon"] / 4) * np.cos(record["lat"] / 4)
    return record + (record["time.year"] - 2000) / 20 * pattern


def without_removed(record):
    is_early = record["time.year"].values[:, None, None] < REMOVAL.second_half
    return record.where(~((KINDS == WHOLE_RECORD) | (is_early & (KINDS == FIRST_HALF))))


def hindcast_job(data, **keys):
    settings = checked(Analysis, KEYS | keys)
    pipeline = Pipeline(settings, Runner(1))
    return replace(pipeline, given=replace(pipeline.given, source=data)).job(HINDCAST)


def scores_of(data, **keys):
    rows = region_hindcast.hindcast_regions(hindcast_job(data, **keys))
    return pd.DataFrame(rows).set_index(["removed_from", "scored"])


@pytest.fixture(scope="module")
def yearly():
    """A record, the scores of its regions, and what a user gets who never had those values."""
    record = changing_record().assign_attrs(units="K").rename("anomaly")
    table = crugp.fit(record, **KEYS).hindcast_regions()
    return record, table, crugp.fit(without_removed(record), **KEYS)


def test_the_scores_are_of_the_maps_and_trends_that_a_user_would_get(yearly):
    record, table, blind = yearly
    table = table.set_index(["removed_from", "scored"])
    maps = blind.predict()
    errors = maps["estimate"].values - record.values
    for removed_from, lost in [
        ("whole record", np.s_[:, KINDS == WHOLE_RECORD]),
        ("first half", np.s_[:30, KINDS == FIRST_HALF]),
    ]:
        row = table.loc[removed_from, "values"]
        z = errors[lost] / maps["sd"].values[lost]
        expected = z.size, errors[lost].mean(), np.sqrt(np.mean(z**2))
        assert_allclose(row[["n", "bias", "rms_z"]].astype(float), expected, rtol=1e-5)
    trend = blind.change_maps(changes="1971-2030").isel(change=0)
    is_unseen = KINDS == WHOLE_RECORD
    true_trends = 10 * np.polyfit(np.arange(60), record.values[:, is_unseen], 1)[0]
    error = trend["estimate"].values[is_unseen] - true_trends
    z = error / trend["sd"].values[is_unseen]
    row = table.loc["whole record", "trends"]
    expected = error.mean(), np.mean(np.abs(z) < 1.96), np.sqrt(np.mean(z**2))
    assert_allclose(row[["bias", "coverage", "rms_z"]].astype(float), expected, rtol=1e-4)
    assert (row["units"], row["years"]) == ("K per decade", "1971-2030")


def test_it_sees_the_fault_of_taking_years_as_independent(yearly, monkeypatch):
    class IndependentYears:
        def __init__(self, local_shares):
            self.variance = 0

        def add(self, weight, errors, steps):
            self.variance += weight**2 * errors.variance

        def sd(self):
            return np.sqrt(self.variance)

    record, table, _ = yearly
    sound = table.set_index(["removed_from", "scored"]).loc["whole record"]
    monkeypatch.setattr("crugp.skill.region_errors.YearSum", IndependentYears)
    faulty = scores_of(record).loc["whole record"]
    assert faulty.loc["values", "coverage"] > 0.85  # Single values do not show it.
    assert faulty.loc["trends", "coverage"] < 0.6
    assert faulty.loc["trends", "rms_z"] > 3
    assert sound.loc["trends", "rms_z"] < 2


def test_annual_means_are_over_the_months_that_a_place_has():
    record = changing_record(months=(6, 7, 8))[-72:].assign_attrs(units="K").rename("anomaly")
    is_unseen = KINDS == WHOLE_RECORD
    record.values[0::6, is_unseen] = np.nan  # Every other June,
    record.values[1, is_unseen] = np.nan  # and the first July.
    keys = {"monthly": True, "min_fraction": 0.6}
    row = scores_of(record, **keys).loc["whole record", "annual means"]
    is_early = record["time.year"].values[:, None, None] < 2019
    kept = record.where(~(is_unseen | (is_early & (KINDS == FIRST_HALF))))
    maps = crugp.interpolate(kept, **KEYS | keys)
    errors = (maps["estimate"].values - record.values)[3:, is_unseen]
    means = np.nanmean(errors.reshape(23, 3, -1), axis=1)
    assert row["n"] == means.size
    assert_allclose(row["rmse"], np.sqrt(np.mean(means**2)), rtol=1e-5)
    assert 0.6 < row["rms_z"] < 1.6


@pytest.mark.parametrize("baseline", ["1981-2020", "1971-1990"])
def test_no_removed_value_reaches_what_is_learned_or_fitted(baseline, monkeypatch):
    given = []

    def note(job):
        learned_from = region_hindcast.prepare(job.settings, job.given.source)
        given.append((job.given.hide(learned_from), job.pipeline.results[Task(PREPARE)]))
        assert job.settings.pattern_from is job.given.pattern_from is None
        raise InterruptedError

    monkeypatch.setattr(region_hindcast, "reconstruction_of", note)
    record = climate.record(60)
    record.values[::7, 0] = np.nan  # With gaps, `anova` mixes the places.
    spoiled = without_removed(record).fillna(record + 100 * record["time.year"] % 7)
    for data in (record, spoiled):
        with pytest.raises(InterruptedError):
            scores_of(data, baseline=baseline, baseline_method="anova", pattern_from="model.nc")
    for clean, other in zip(*given, strict=True):
        assert_allclose(clean["observed"], other["observed"], atol=0)


@pytest.mark.parametrize(
    ("data", "keys", "words"),
    [
        (climate.record(30), {"covariance": "stationary"}, "only `covariance: learned`"),
        (climate.record(30), {"learn_from": "other.nc"}, "Leave out `learn_from`"),
        (climate.record(19), {}, "20 complete years, and it has 19"),
        (climate.record(30)[:, :4, :4], {}, "20 places .* it has 16"),
    ],
)
def test_what_cannot_be_tested_is_refused_with_the_reason(data, keys, words):
    with pytest.raises(InputError, match=words):
        scores_of(data, **keys)


def test_the_stage_goes_on_without_regions_and_logs_why(caplog):
    record = climate.record(12)[:, :4, :5]
    record[:2, 2:] = np.nan
    job = hindcast_job(record, hindcast="1981-1982:1971-1972", methods="kile")
    with caplog.at_level(logging.INFO):
        found = job.pipeline.result(Task(HINDCAST))
    assert found.trials and not found.regions
    assert "no regions are tested" in caplog.text


def test_the_command_writes_changes_and_regions_beside_its_map_and_guards_them(tmp_path, capsys):
    record = climate.record(20)[:, :5, :5]
    record[:2, 3:] = np.nan
    record.to_netcdf(tmp_path / "in.nc")
    command = ["interpolate", str(tmp_path / "in.nc"), "-o", str(tmp_path / "map.nc"), "-c", "1"]
    command += ["--covariance", "learned", "--years", "all", "--method", "kile"]
    command += ["--changes", "last", "5", "minus", "1971-1975", "1971-"]
    command += ["--hindcast", "1989-1990:1971-1972"]
    main(command)
    tables = tmp_path / "map_tables"
    changes = pd.read_csv(tables / "area_changes.csv")["change"].tolist()
    assert changes == ["1986-1990 minus 1971-1975", "1971-1990"]
    assert (tables / "kile_changes.nc").is_file()
    assert is_our_result(tables / "hindcast_regions.csv", "hindcast_regions.csv")
    (tables / "area_changes.csv").write_text("my,own\n")
    with pytest.raises(SystemExit):
        main(command)
    assert "area_changes.csv was not written by crugp" in capsys.readouterr().err
