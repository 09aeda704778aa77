"""The skill that the README claims, on CRUTEM3. The claimed figures are read from its text."""

import re
from pathlib import Path

import numpy as np
import pytest

import crugp
from benchmarks import gaps, stations

ROOT = Path(__file__).parents[2]


def claimed(pattern):
    """The numbers in the README's one sentence that matches, where each # stands for a number."""
    text = " ".join((ROOT / "README.md").read_text(encoding="utf-8").split())
    (match,) = re.finditer(pattern.replace("#", r"(\d+)"), text)
    return [int(number) for number in match.groups()]


def claims_of_the_gaps():
    """The tested and earlier decades, both models' winter coverage, and the cut in the error."""
    return claimed(
        r"Hide from the #s what CRUTEM3 lacked in the #s\. One covariance for the globe gives 95% "
        r"intervals that hold #% of northern winter values\. A \[learned one\]\S+ holds #%, and "
        r"cuts the error over all the gaps by #%"
    )


def test_the_readme_makes_the_claims_that_the_slow_tests_check():
    assert len(claims_of_the_gaps()) == 5
    claimed(r"\[improves predictions\]\(docs/choosing\.md\) of held-out stations")


@pytest.mark.slow
def test_learning_mends_the_intervals_and_cuts_the_error_in_the_gaps(reference):
    tested, earlier, stationary_holds, learned_holds, cut = claims_of_the_gaps()
    record = gaps.crutem()
    is_tested = gaps.in_years(record, tested + 1, tested + 10)
    is_seen = np.ones(record.shape, bool)
    is_seen[is_tested] = record[gaps.in_years(record, earlier + 1, earlier + 10)].notnull()
    hidden = record.where(~is_seen)[is_tested]
    is_northern_winter = hidden.notnull() & (hidden.lat > 55) & (hidden.time.dt.season == "DJF")

    holds = {}
    rmse = {}
    for covariance in ("stationary", "learned"):
        maps = crugp.interpolate(
            record.where(is_seen),
            covariance=covariance,
            years=(tested + 1, tested + 10),
            monthly=True,
            intervals="normal",
            domain="all",
            cores=1,
        )
        is_inside = (maps.lower.values <= hidden.values) & (hidden.values <= maps.upper.values)
        holds[covariance] = 100 * is_inside[is_northern_winter.values].mean()
        errors = (maps.estimate.values - hidden.values)[hidden.notnull().values]
        rmse[covariance] = np.sqrt(np.mean(errors**2))
    # The README gives whole percentages.
    assert holds["stationary"] == pytest.approx(stationary_holds, abs=0.5)
    assert holds["learned"] == pytest.approx(learned_holds, abs=0.5)
    assert 100 * (1 - rmse["learned"] / rmse["stationary"]) == pytest.approx(cut, abs=0.5)


@pytest.mark.slow
def test_location_error_with_counts_improves_predictions_of_held_out_stations(reference, tmp_path):
    """The README gives no figure, so the scores are held to the table that it links to."""
    table = stations.summers()
    is_held = np.random.default_rng(0).random(len(table)) < 0.3
    table[is_held].to_csv(tmp_path / "held.csv", index=False)
    page = (ROOT / "docs/choosing.md").read_text(encoding="utf-8")
    scores = {}
    for name in ("KILE", "`cell` with counts"):
        settings = stations.MODELS[name, "exponential"] | stations.SHARED
        fitted = crugp.fit(table[~is_held], holdout=tmp_path / "held.csv", cores=1, **settings)
        held_out = fitted.scores().set_index("scheme").loc["held-out"]
        scores[name] = held_out[["rmse", "crps", "log_score"]].to_numpy(float)
        (row,) = re.findall(rf"^\| {name} \| exponential \| (\S+) \| (\S+) \| (\S+) \|", page, re.M)
        assert scores[name] == pytest.approx(np.array(row, float), abs=1e-3)
    assert (scores["`cell` with counts"] < scores["KILE"]).all()
