"""What a hindcast hides, and the scores of the means over its gaps."""

import numpy as np
import oracle
import prepared
import pytest

from crugp.config.analysis import Analysis
from crugp.config.checking import checked
from crugp.errors import InputError
from crugp.execution.runner import Runner
from crugp.inference.fitting import unfitted
from crugp.skill.hindcast import Hindcast, baseline_outside, check_split, hide, touched_years
from crugp.skill.hindcast_scores import score_hidden
from crugp.skill.tables import hindcast_table
from crugp.skill.zone_tables import ScoredScheme
from crugp.steps.fits import Status, StepFit
from crugp.steps.reconstruction import Reconstruction

TRUE = {"tau2": 1.0, "beta": 1e-3, "nugget": 0.1}
LON = np.array([1.0, 2, 4, 8])  # Cells of unequal widths.
LAT = np.arange(35.0, 80, 10) + 2
RECORD = prepared.random_months(LON, LAT, months=72)  # 2001 to 2006.


@pytest.mark.parametrize(
    ("keys", "tested"),
    [
        ({}, slice("2004-01", "2005-12")),
        ({"months": "12,1,2"}, slice("2003-12", "2005-02")),
        ({"months": "6-8"}, slice("2004-06", "2005-08")),
    ],
)
def test_a_tested_month_keeps_only_what_was_seen_in_its_earlier_partner(keys, tested):
    setup = prepared.setup_for(RECORD, hindcast="2004-2005:2002-2003", **keys)
    steps, seen, hidden = hide(setup.observations, setup.settings)
    months = setup.settings.months or range(1, 13)
    is_used = RECORD.time.dt.month.isin(months)
    later = RECORD[is_used].sel(time=tested)
    was_seen = RECORD.shift(time=24)[is_used].sel(time=tested).notnull()
    np.testing.assert_allclose(seen.observed[steps], later.where(was_seen), rtol=1e-6)
    np.testing.assert_allclose(hidden.observed[steps], later.where(~was_seen), rtol=1e-6)
    others = np.setdiff1d(range(len(setup)), steps)
    np.testing.assert_array_equal(seen.observed[others], setup.observations.observed[others])
    assert list(touched_years(setup.settings)) == sorted(set(later.time.dt.year.values))


@pytest.mark.parametrize(
    ("baseline", "expected"),
    [
        (None, None),
        ("1951-1980", (1951, 1980)),
        ("1941-1970", (1941, 1970)),
        ("1995-2020", (1995, 2020)),
        ("1961-1981", (1961, 1980)),
        ("1990-2010", (1991, 2010)),
        ("1971-1995", (1971, 1980)),
        ("1976-2000", (1991, 2000)),
        ("1980-1990", (1980, 1980)),
    ],
)
def test_the_baseline_keeps_its_longer_part_outside_the_tested_years(baseline, expected):
    settings = checked(Analysis, {"hindcast": "1981-1990:1881-1890", "baseline": baseline})
    assert baseline_outside(settings) == expected


def test_a_hindcast_that_can_show_nothing_is_refused():
    settings = checked(Analysis, {"hindcast": "1981-1990:1881-1890", "baseline": "1981-1990"})
    with pytest.raises(InputError, match="`baseline` 1981-1990 lies within"):
        baseline_outside(settings)
    some = prepared.setup_for(RECORD[:1]).observations
    none = some.assign(observed=some.observed * np.nan)
    check_split(some, some, (2004, 2005), (2001, 2002))
    with pytest.raises(InputError, match=r"hides nothing.* in 2004 that had none in 2001\."):
        check_split(some, none, (2004, 2004), (2001, 2001))
    with pytest.raises(InputError, match="hides everything"):
        check_split(none, some, (2004, 2005), (2001, 2002))


def scored(seen, hidden, statuses):
    setup = prepared.setup_for(seen, parameters=TRUE, intervals="normal")
    estimate = unfitted(setup.model(0), list(TRUE.values()), 0.0)
    fitted = Reconstruction(setup, [StepFit(estimate, status) for status in statuses])
    hidden_values = (step.data for step in prepared.setup_for(hidden).steps())
    return setup, ScoredScheme.of(setup, "hindcast", score_hidden(fitted, hidden_values, Runner()))


def test_a_gap_mean_weights_the_hidden_values_by_their_cells_areas(caplog):
    whole = prepared.random_months(LON, LAT, months=5, seen=1)
    is_seen = RECORD[:5].notnull().values
    is_seen[1] = True
    statuses = [Status.FINE] * 4 + [Status.FIT_FAILED]
    setup, trial = scored(whole.where(is_seen), whole.where(~is_seen), statuses)
    assert caplog.messages == ["hindcast: kile failed in 1 field(s), which are not scored."]

    lon, lat = np.meshgrid(LON, LAT)
    points = np.column_stack([lon.ravel(), lat.ravel()])
    widths = np.ptp(setup.observations.lon_bnds.values, axis=1)
    areas = np.outer(np.cos(np.radians(LAT)), widths).ravel()
    covariance = oracle.covariance("exponential", points, points, 1.0, 1e-3) + 0.1 * np.eye(20)
    gap_means = {"all": [], "north of 55N": []}
    for values, kept in zip(whole.values[[0, 2, 3]], is_seen[[0, 2, 3]], strict=True):
        values, kept = values.ravel(), kept.ravel()
        designs = np.ones((kept.sum(), 1)), np.ones((20, 1))
        weights, _ = oracle.krige(covariance[kept][:, kept], covariance[kept], 0, *designs)
        errors = values[kept] @ weights - values
        for zone, south in (("all", 0), ("north of 55N", 55)):
            is_gap = ~kept & (points[:, 1] > south)
            gap_means[zone].append(np.average(errors[is_gap], weights=areas[is_gap]))

    hindcast = Hindcast((2001, 2001), (1901, 1901), [trial], "learned", [trial], regions=[])
    settings = setup.settings.model_copy(update={"covariance": "learned"})
    with caplog.at_level("INFO", "crugp"):
        table = hindcast_table(hindcast, settings)
    assert table.columns[:4].tolist() == ["method", "covariance", "zone", "season"]
    assert f"coverage {table.coverage[0]:.1%};" in caplog.messages[1]
    table = table.query("season == 'all'").set_index(["covariance", "zone"])
    for zone, means in gap_means.items():
        row = table.loc["learned", zone]
        assert row.gap_mean_rmse == pytest.approx(np.sqrt(np.mean(np.square(means))), rel=1e-5)
        assert row.gap_mean_bias == pytest.approx(np.mean(means), rel=1e-5)
        assert (row.fields, row.years, row.coverage_years) == (3, "2001", "1901")
    assert table.seen["stationary", "north of 55N"] == is_seen[[0, 2, 3]][:, LAT > 55].sum()
    n = np.sum(~is_seen[:4])
    starts = [message.split(" values hidden")[0] for message in caplog.messages[1:3]]
    assert starts == [f"kile on {n}", f"kile (stationary) on {n}"]


def test_a_hindcast_with_no_fitted_field_is_refused():
    with pytest.raises(InputError, match="leaves no field"):
        scored(RECORD[:1], RECORD[:1], [Status.TOO_FEW_OBSERVATIONS])
