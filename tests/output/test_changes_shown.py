"""Trends and differences in the figures, the report and the terminal."""

import json

import numpy as np
import pytest
import xarray as xr
from matplotlib.collections import LineCollection
from output.synthetic_results import write_results, write_skill
from output.test_figures import bar_labels, build, images, words
from output.test_report import Page

from crugp.cli.terminal.headlines import headline
from crugp.config.analysis import Analysis
from crugp.config.changes import read_changes
from crugp.output import change_datasets
from crugp.output.change_datasets import ChangeStatistics
from crugp.output.change_words import StatedChange
from crugp.output.figures.draw import draw_all
from crugp.output.figures.maps import Atlas
from crugp.output.figures.results import Results
from crugp.output.writing import write_csv, write_netcdf
from crugp.skill.region_scores import RegionScores, regions_table

LABELS = ["2001-2010 minus 1851-1900", "1979-2010"]
LEARNED = {"covariance": "learned", "level": 0.9}
REGION = (-20, 20, 40, 60)


def with_interval(estimate, half_width):
    estimate = np.array(estimate, float)
    sd = np.full_like(estimate, half_width / 1.645)
    return ChangeStatistics(estimate, sd, estimate - half_width, estimate + half_width)


def write_changes(folder, region=REGION, **options):
    """Each change is a tenth of the longitude, ± 1, so its sign is unsure from 10°W to 10°E."""
    settings = json.dumps(LEARNED | {"changes": LABELS})
    write_results(folder, ["kile", "kale"], region=region, settings=settings, **options)
    targets = xr.load_dataset(folder / "kale.nc")
    shared = {
        "observations": xr.load_dataset(folder / "observations.nc"),
        "settings": Analysis(level=0.9),
        "origin": {"settings": settings},
    }
    changes = read_changes(LABELS)
    lon = targets["lon"].broadcast_like(targets["estimate"][0]).values.ravel()
    at_places = with_interval([lon / 10, lon / 10], 1)
    maps = change_datasets.change_map_dataset(at_places, changes, targets=targets, **shared)
    write_netcdf(folder / "kale_changes.nc", [maps])
    if "point" not in targets.dims:
        by_method = {
            "kile": with_interval([[9, 9], [9, 9]], 1),
            "kale": with_interval([[1.234, 2.5], [-0.31, 0.05]], 0.12),
        }
        areas = change_datasets.area_change_dataset(
            by_method, changes, share_mapped={"region": 1, "arctic": 1}, **shared
        )
        write_netcdf(folder / "area_changes.nc", [areas])
        write_csv(folder / "area_changes.csv", change_datasets.area_change_table(areas))
    return folder


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return write_changes(tmp_path_factory.mktemp("changes"), units="degC")


def test_a_change_is_mapped_about_zero_and_hatched_only_where_its_sign_is_unsure(folder):
    figures = build(folder, "change_1", "change_2")
    assert bar_labels(figures["change_1"]) == ["Difference (°C)", "Standard deviation (°C)"]
    assert bar_labels(figures["change_2"])[0] == "Trend (°C per decade)"
    assert "Hatched: the 90% interval includes zero" in words(figures["change_2"])
    assert images(figures["change_2"])[0].get_clim() == (-1.75, 1.75)
    (lines,) = figures["change_2"].axes[0].findobj(LineCollection)
    with Results(folder, ["kale"]) as results:
        projection = Atlas(results).basemap.projection
    x, y = np.concatenate(lines.get_segments()).T
    lon, lat, _ = projection.as_geodetic().transform_points(projection, x, y).T
    np.testing.assert_allclose([lon.min(), lon.max()], [-10, 10], atol=0.7)
    np.testing.assert_allclose([lat.min(), lat.max()], [40, 60], atol=0.7)


def test_the_chart_of_the_areas_has_each_interval(folder):
    _, trend = build(folder, "area_changes")["area_changes"].axes
    _, kale = trend.findobj(LineCollection)
    ends = np.array(kale.get_segments())[..., 0]
    np.testing.assert_allclose(ends, [[-0.43, -0.19], [-0.07, 0.17]])
    assert trend.get_xlabel() == "Change and 90% interval (°C per decade)"


def test_the_report_and_the_terminal_open_with_the_changes(folder):
    top = Page(folder).text.partition("How far to trust it")[0]
    shown = " ".join(headline(folder / "report.html", 0.9).split())
    for text in (top, shown.replace("degC", "°C")):
        assert "The mean of 2001–2010 is 1.23 °C higher than that of 1851–1900" in text
        assert "(90% interval 1.11 to 1.35)" in text
        assert "the mean fell by 0.31 °C per decade (90% interval 0.19 to 0.43)" in text
        assert "not a test against natural variability" in text
        assert "warm" not in text
    assert top.index("1.23 °C") < top.index("Point at a cell")
    assert shown.index("1.23") < shown.index("RMSE")
    assert "Arctic 0.05 −0.07 to 0.17" in Page(folder).text


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (
            ("1990 minus 1900", "", -2, -3, -1),
            "is 2.0 lower than that of 1900 (95% interval 1.0 to",
        ),
        (("1990 minus 1900", "K", -1, -3, 1), "is −1.0 K (95% interval −3.0 to 1.0), so its sign"),
        (("1901-1990", "per decade", 1, -1, 3), "changed by 1.0 per decade (95% interval −1.0 to"),
        (("1901-1990", "K", 0.2, 0.2, 0.2 + 1e-11), "rose by 0.2000 K"),
        (("1901-1990", "K", np.nan, np.nan, np.nan), "1901–1990 could not be estimated"),
    ],
)
def test_the_words_follow_the_sign_and_its_certainty(change, said):
    assert said in "".join(StatedChange(*change).sentence("95%"))


def test_points_have_no_areas_and_are_counted_by_sign(tmp_path):
    write_changes(tmp_path, points=40, point_targets=True)
    lon = xr.load_dataset(tmp_path / "kale.nc")["lon"].values
    unsure = np.sum(np.abs(lon) <= 10)
    figures = build(tmp_path, "change_1", "area_changes")
    assert list(figures) == ["change_1"]
    assert len(figures["change_1"].axes[0].lines[-1].get_xdata()) == unsure
    counted = f"above zero at {np.sum(lon > 10)}, below zero at {np.sum(lon < -10)}"
    assert f"{counted}, and includes zero at {unsure}." in Page(tmp_path).top


def test_an_earlier_runs_figures_of_changes_are_removed(tmp_path, monkeypatch):
    write_results(tmp_path, ["kale"], REGION)
    (tmp_path / "figures").mkdir()
    for name in ("change_1.png", "change_12.pdf", "area_changes.png", "change_mine.png"):
        (tmp_path / "figures" / name).touch()
    monkeypatch.setattr("crugp.output.figures.draw.save_quickly", lambda figure, stem: [])
    draw_all(tmp_path)
    assert [path.name for path in (tmp_path / "figures").iterdir()] == ["change_mine.png"]


@pytest.mark.parametrize(
    ("years", "covariance", "is_told"),
    [(30, "learned", True), (12, "learned", False), (30, "stationary", False)],
)
def test_a_long_learned_record_is_told_how_to_ask(tmp_path, years, covariance, is_told):
    settings = json.dumps({"covariance": covariance})
    write_results(tmp_path, ["kale"], REGION, cell=20, steps=12 * years, settings=settings)
    assert ("changes: [1851-, last 10 minus 1851-1860]" in Page(tmp_path).text) == is_told


def test_the_removed_regions_are_told_of_at_the_top_and_tabulated(tmp_path):
    write_skill(write_results(tmp_path, ["kile"], REGION, settings=json.dumps(LEARNED)))
    values = RegionScores(
        "kile", "whole record", "values", 3267, 0.27, 0.035, 0.94, 1.01, "degC", 24, 4, "1860-2020"
    )
    trends = values._replace(scored="trends", n=24, coverage=0.708, units="degC per decade")
    early = values._replace(removed_from="first half", coverage=0.5, years="1860-1939")
    write_csv(tmp_path / "hindcast_regions.csv", regions_table([values, trends, early]))
    page = Page(tmp_path)
    assert "the intervals hold 94% of the values and 71% of the trends." in page.top
    assert "flatters" not in page.top
    assert "Trends (°C per decade) 24 0.270 0.035 70.8% 1.01" in page.text
    assert "First half 1860–1939, 24 places in 4 regions" in page.text
