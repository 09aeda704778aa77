"""Tallies and their tables, against grouping the single values with pandas."""

import numpy as np
import pandas as pd
import prepared
import pytest
from scipy import stats

from crugp.execution.blocks import stack
from crugp.skill.tallies import Bins, Marked, ScoreSums, compact, tally
from crugp.skill.zone_tables import ScoredScheme, coverage_interval, table_of
from crugp.steps.periods import StepPeriod

ZONES = ["south of 55S", "55S to 23.5S", "tropics", "23.5N to 55N", "north of 55N"]
SEASON_OF = dict(enumerate(np.repeat(["DJF", "MAM", "JJA", "SON", "DJF"], [2, 3, 3, 3, 1]), 1))
TEN_DEGREES = (np.linspace(-180, 180, 37), np.linspace(-90, 90, 19))


def made_up_values(count, years=1, months=(1,), coverage=0.9):
    """A table of scored values, scattered over the globe and the steps."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        rng.random((count, 6)), columns=["value", "estimate", "error", "squared", "crps", "log"]
    )
    return table.assign(
        sd=rng.uniform(0.2, 0.4, count),
        lon=rng.uniform(-180, 180, count),
        lat=rng.uniform(-90, 90, count),
        year=rng.integers(2001, 2001 + years, count),
        month=rng.choice(months, count),
        inside=rng.random(count) < coverage,
        half=rng.random(count) < 0.5,
    )


def marked(table):
    names = ["value", "estimate", "error", "sd", "squared", "crps", "log", "inside", "half", "half"]
    return Marked(table[["lon", "lat"]].values, *(table[name].values for name in names))


def trial_of(table, level=0.95, is_flattered=False):
    bins = Bins(np.zeros(2), 0, *TEN_DEGREES)
    steps = table.groupby(["year", "month"])
    periods = [StepPeriod(f"{year}-{month}", (0, 0), year, month) for year, month in steps.groups]
    sums = compact(stack([tally(marked(step), bins) for _, step in steps]))
    return ScoredScheme("kale", "blocks", sums, periods, bins, level, is_flattered)


def test_each_zone_and_season_has_the_mean_scores_of_its_values():
    values = made_up_values(1500, months=range(1, 13))
    values["zone"] = pd.cut(values.lat, [-90, -55, -23.5, 23.5, 55, 90], labels=ZONES)
    values["season"] = values.month.map(SEASON_OF)
    values = values.query("zone != 'tropics' or season != 'JJA'")
    table = table_of("zone_scores", [trial_of(values)])
    assert table.zone.unique().tolist() == ["all", *ZONES[::-1]]
    assert len(table) == 6 * 5 - 1
    for row in table.itertuples():
        is_in_zone = (values.zone == row.zone) | (row.zone == "all")
        own = values[is_in_zone & ((values.season == row.season) | (row.season == "all"))]
        assert (row.n, row.rmse**2, row.crps, row.log_score, row.coverage) == pytest.approx(
            (len(own), *own[["squared", "crps", "log", "inside"]].mean())
        )
        assert row.bias == pytest.approx((own.estimate - own.value).mean())


def test_a_zones_sectors_share_its_values_from_west_to_east():
    values = made_up_values(100)
    sums = ScoreSums.of(tally(marked(values), Bins(np.zeros(2), 0, *TEN_DEGREES))["zone_sums"])
    northern = values.query("lat > 55").sort_values("lon")
    for ours, name in ((sums.crps, "crps"), (sums.inside_half, "half")):
        sectors = np.array_split(northern[name].values, 8)
        np.testing.assert_allclose(ours[-1], [sector.sum() for sector in sectors])


@pytest.mark.parametrize("years", [7, 8])
def test_coverage_scatters_between_years_or_in_a_short_record_between_sectors(years):
    values = made_up_values(900, years, months=[0]).query("abs(lat) < 23.5").sort_values("lon")
    table = table_of("zone_scores", [trial_of(values)])
    assert table[["zone", "season"]].values.tolist() == [["all", "all"], ["tropics", "all"]]
    clusters = [year[["inside", "half"]].values for _, year in values.groupby("year")]
    if years < 8:
        clusters = [sector for year in clusters for sector in np.array_split(year, 8)]
    counts = np.array([[len(cluster), *cluster.sum(0)] for cluster in clusters])
    found = table.loc[0, ["coverage_lower", "coverage_upper"]].tolist()
    assert found == pytest.approx(coverage_interval(*counts.T))


@pytest.mark.parametrize(
    ("inside", "inside_half", "design_effect"),
    [
        # The variance of the clusters' shares, over p (1 − p) / 100.
        ([80, 90, 100, 90], [50, 50, 50, 50], 0.02 / 3 / 0.0009),
        ([90, 90, 90, 90], [30, 50, 70, 50], 0.08 / 3 / 0.0025),
        ([90, 90, 90, 90], [50, 50, 50, 50], 1),
        ([100, 100, 100, 100], [30, 50, 70, 50], 0.08 / 3 / 0.0025),
        ([100, 100, 100, 100], [100, 100, 100, 100], 100),
        ([0, 0, 0, 0], [0, 0, 0, 0], 100),
    ],
)
def test_the_coverage_interval_is_korn_and_graubards(inside, inside_half, design_effect):
    size = 400 / design_effect * (stats.norm.ppf(0.9995) / stats.t.ppf(0.9995, 3)) ** 2
    hits = size * sum(inside) / 400
    misses = size * (400 - sum(inside)) / 400
    expected = (
        stats.beta.ppf(0.0005, hits, misses + 1) if hits else 0,
        stats.beta.ppf(0.9995, hits + 1, misses) if misses else 1,
    )
    found = coverage_interval(np.full(4, 100), np.array(inside), np.array(inside_half))
    assert found == pytest.approx(expected)


def test_an_empty_cluster_does_not_count_and_one_alone_says_nothing():
    assert coverage_interval(*np.array([[50, 0], [40, 0], [25, 0]])) == (0, 1)
    counts = np.array([[50, 50, 0], [40, 45, 0], [25, 20, 0]])
    assert coverage_interval(*counts) == coverage_interval(*counts[:, :2]) != (0, 1)


@pytest.mark.parametrize(
    ("coverage", "count", "is_flattered", "verdict"),
    [
        (0.91, 20_000, False, "too narrow"),
        (0.91, 20_000, True, "too narrow"),
        (0.91, 100, False, ""),  # It may be chance.
        (0.92, 20_000, False, ""),  # It is sure, but too small to matter.
        (0.97, 20_000, False, ""),
        (0.98, 20_000, False, "too wide"),
        (0.98, 100, False, ""),
        (0.98, 20_000, True, ""),
    ],
)
def test_a_verdict_needs_an_error_that_is_both_sure_and_large(
    coverage, count, is_flattered, verdict
):
    values = made_up_values(count).assign(lat=0, inside=np.arange(count) < coverage * count)
    table = table_of("zone_scores", [trial_of(values, is_flattered=is_flattered)])
    assert set(table.verdict) == {verdict}


@pytest.mark.parametrize(
    ("keys", "scheme", "is_flattered"),
    [
        ({}, "blocks", False),
        ({"transform": "log"}, "blocks", False),
        ({"transform": "sqrt"}, "hindcast", True),
        ({"covariance": "learned"}, "blocks", True),
        ({"covariance": "learned"}, "leave-one-out", True),
        ({"covariance": "learned"}, "hindcast", False),
    ],
)
def test_which_scores_flatter_the_intervals(keys, scheme, is_flattered):
    data = abs(prepared.random_months([0.0, 5], [0.0, 5], seen=1))
    trial = ScoredScheme.of(prepared.setup_for(data, **keys), scheme, {})
    assert trial.is_flattered == is_flattered


@pytest.mark.parametrize("count", [7000, 2000, 500, 20])
def test_tiles_are_joined_until_a_typical_one_has_thirty_values_or_twelve_are_left(count):
    values = made_up_values(count, years=2)
    values["lat"] = 30 + abs(values.lat) / 1.5  # Most tiles are empty, and do not count.
    trial = trial_of(values)
    table = table_of("coverage_map", [trial])
    for side in range(10, 361, 10):
        corners = [(values.lon + 180) // side, (values.lat + 90) // side]
        sizes = values.groupby(corners).size()
        if sizes.median() >= 30 or len(sizes) <= 12:
            break
    assert (table.east - table.west).max() == side
    assert table.n.sum() == count
    assert len(trial.sums["tile_counts"]) == 1  # The steps share one map.
    for tile in table.iloc[[0, len(table) // 3, -1]].itertuples():
        own = values[values.lon.between(tile.west, tile.east)]
        own = own[own.lat.between(tile.south, tile.north)]
        assert (tile.n, tile.coverage) == pytest.approx((len(own), own.inside.mean()))


def test_far_misses_are_counted_and_the_worst_is_described():
    values = made_up_values(60, years=3)
    assert table_of("far_misses", [trial_of(values)]).empty
    values.loc[:3, "year"] = [2001, 2002, 2002, 2003]
    values.loc[:3, "error"] = np.array([21, -40, 30, 19]) * values.sd[:4]
    (row,) = table_of("far_misses", [trial_of(values)]).itertuples()
    assert (row.n, row.far_misses, row.period) == (60, 3, "2002-1")
    assert (row.log_score, row.log_score_without) == pytest.approx(
        (values.log.mean(), values.log[3:].mean())
    )
    worst = values.iloc[1]
    assert (row.lon, row.lat, row.value, row.estimate) == (
        *worst[["lon", "lat", "value", "estimate"]],
    )
    usual_sd = values.query("year == 2002").sd.median()
    assert (row.z, row.sd_share) == pytest.approx((40, worst.sd / usual_sd))


@pytest.mark.parametrize(("spacing", "tile"), [(5, 5), (2.5, 5), (2, 6)])
def test_a_grids_tiles_are_its_cells_or_groups_of_them(spacing, tile):
    lon = np.arange(-180 + spacing / 2, 180, spacing)
    lat = np.arange(-90 + spacing / 2, 90, spacing)
    bins = Bins.of(prepared.setup_for(prepared.random_months(lon, lat)).observations)
    np.testing.assert_allclose(bins.lon, np.arange(-180, 181, tile))
    np.testing.assert_allclose(bins.lat, np.arange(-90, 91, tile))
    # The variogram's bins widen, out to one and a half times the Earth's radius.
    assert (bins.distances[0], bins.distances[-1]) == pytest.approx((0, 1.5 * 6371), rel=1e-3)
    assert (np.diff(bins.distances, 2) > 0).all()


def test_the_tiles_of_points_are_square_and_cross_180_degrees():
    points = pd.DataFrame({"lon": [171.0, -171.0], "lat": [11.0, 19.0], "anomaly": [1.0, 2.0]})
    setup = prepared.setup_for(points.assign(time="2001-01-15"), region=[170, -170, 10, 20])
    bins = Bins.of(setup.observations)
    np.testing.assert_allclose(bins.lon, np.linspace(170, 190, 73))
    np.testing.assert_allclose(bins.lat, np.linspace(10, 20, 37))
    tiles = bins.tile_of(np.array([[170.1, 10.1], [-179.9, 10.4], [160, 30], [-160, 0]]))
    assert tiles.tolist() == [0, 72 + 36, 35 * 72, 71]
    assert bins.tile_shape == (36, 72)


def test_a_point_is_in_its_tile_whichever_turn_its_longitude_is_given_in():
    bins = Bins(np.zeros(2), 0, lon=np.array([20.0, 30, 40, 50]), lat=np.array([0.0, 10]))
    points = np.array([[25, 5], [35 + 360, 5], [45 - 360, 5], [-140, 5], [210, 5]])
    assert bins.tile_of(points).tolist() == [0, 1, 2, 0, 2]
