"""What the figures show, and the files they become."""

import io
import re
import shutil
import socket

import cartopy
import matplotlib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.text import Text
from output.synthetic_results import ALL_METHODS, add_yardstick, roughen, write_results, write_skill
from scipy import stats

from crugp.errors import InputError
from crugp.output.figures import labels, scales
from crugp.output.figures.cell_image import NO_VALUE, CellImage
from crugp.output.figures.densities import density
from crugp.output.figures.draw import builders, draw_all, draw_map
from crugp.output.figures.footprints import NOWHERE
from crugp.output.figures.maps import method_map
from crugp.output.figures.results import Results
from crugp.output.figures.saving import save_quickly
from crugp.output.figures.series import running_mean
from crugp.output.figures.style import journal_style

COARSE = {"region": (-10, 30, 40, 60), "cell": 5.0}


@pytest.fixture(scope="module")
def analysis(tmp_path_factory):
    folder = tmp_path_factory.mktemp("analysis")
    return write_results(folder, truth=True, data_kind="model output", **COARSE)


def build(folder, *names, methods=ALL_METHODS):
    """The named figures, or all that apply, without the cost of saving them."""
    with Results(folder, methods) as results, journal_style():
        makers = builders(results)
        built = {name: makers[name]() for name in names or makers}
    return {name: figure for name, figure in built.items() if figure is not None}


def edit(path, change):
    change(xr.load_dataset(path)).to_netcdf(path)


def words(figure):
    return " ".join(text.get_text() for text in figure.findobj(Text))


def images(figure):
    return [axes.images[0] for axes in figure.axes if axes.get_label() == "map"]


def bar_labels(figure):
    return [axes.get_xlabel() for axes in figure.axes if axes.get_label() == "bar"]


def test_a_full_analysis_has_every_figure_and_never_calls_model_output_observed(analysis):
    figures = build(analysis)
    maps = {"data", "kriging", "hmc", "uncertainty", "truth"}
    assert set(figures) == maps | {"posterior", "area_means", "calibration", "variogram"}
    assert all("(model output)" in words(figures[name]) for name in maps)
    assert not any("observ" in words(figure).lower() for figure in figures.values())


def test_differences_are_adjusted_minus_plain_on_centred_scales_with_units(analysis):
    figure = build(analysis, "kriging")["kriging"]
    assert all(image.norm.vmin == -image.norm.vmax for image in images(figure))
    assert bar_labels(figure) == ["Anomaly (K)", "Difference (K)", "Difference (K)"]
    assert "KALE − KILE: 90% interval width" in words(figure)
    kale, kile = (xr.load_dataset(analysis / f"{name}.nc") for name in ("kale", "kile"))
    expected = kale.estimate - kile.estimate, 4 * (kale.sd - kile.sd)
    for image, difference in zip(images(figure)[1:], expected, strict=True):
        in_gaps = difference.where(kale.observed.isnull())
        assert image.get_array().max() == pytest.approx(float(in_gaps.max()), abs=1e-5)


def test_equal_methods_give_a_map_that_says_so(analysis, tmp_path):
    folder = shutil.copytree(analysis, tmp_path / "copy")
    shutil.copy(folder / "kale.nc", folder / "kile.nc")
    figure = build(folder, "kriging")["kriging"]
    assert images(figure)[1].norm(0.0) == 0.5
    assert "Zero everywhere" in words(figure)


def test_absolute_values_get_a_sequential_scale_and_outliers_an_arrow():
    values = np.append(np.linspace(270, 300, 5000), [1e6, np.nan])
    scale = scales.for_field(values, is_anomaly=False)
    assert 270 <= scale.low < scale.high <= 300
    assert scale.arrows(values[100:]) == "max"


def test_files_of_other_methods_are_ignored(analysis):
    figures = build(analysis, methods=["kile"])
    assert not {"hmc", "posterior"} & set(figures)
    assert bar_labels(figures["kriging"]) == ["Anomaly (K)", "Width (K)"]
    assert not any(name in words(f) for f in figures.values() for name in ("KALE", "HMC"))


def test_draw_all_needs_no_network_or_cache_and_removes_only_its_own_stale_figures(
    tmp_path, monkeypatch
):
    folder = write_results(tmp_path / "run", ["kale"], points=4000, point_targets=True, **COARSE)
    (folder / "calibration.csv").write_text("method,scheme,nominal,actual\n")
    (folder / "variogram.csv").unlink()
    (folder / "figures").mkdir()
    for name in ("hmc.png", "hmc.pdf", "mine.png"):
        (folder / "figures" / name).touch()
    for key in ("data_dir", "pre_existing_data_dir", "cache_dir"):
        monkeypatch.setitem(cartopy.config, key, tmp_path / "cache")
    monkeypatch.setattr(socket, "socket", lambda *_: pytest.fail("opened a socket"))

    written = {path.name for path in draw_all(folder, ["kale"])}

    names = ("data", "kriging", "uncertainty")
    assert written == {f"{name}.{suffix}" for name in names for suffix in ("png", "pdf")}
    assert {path.name for path in (folder / "figures").iterdir()} == written | {"mine.png"}
    assert not (tmp_path / "cache").exists()


def test_two_processes_write_each_figure_once_between_them(tmp_path):
    folder = write_results(tmp_path, ["kale"], **COARSE)
    for name in ("area_means.nc", "calibration.csv"):
        (folder / name).unlink()
    written = draw_all(folder, ["kale"], cores=2)
    names = "data", "kriging", "uncertainty", "variogram"
    files = [f"{name}.{suffix}" for name in names for suffix in ("png", "pdf")]
    assert sorted(path.name for path in written) == sorted(files)
    assert set(written) == set((folder / "figures").iterdir())


def test_cells_are_painted_as_imshow_would_in_pixels_and_in_vectors():
    # No value lies on the edge between two colours, where Matplotlib's own versions differ.
    values = np.array([0.1, np.nan, 0.6, 7, -1])
    place_at_pixel = np.array([[0, 1, 2], [NOWHERE, 3, 4]])
    colours = ScalarMappable(Normalize(0, 1), "viridis")

    def drawn(paint):
        figure = Figure((1, 1), dpi=60)
        paint(figure.add_axes((0.2, 0.1, 0.5, 0.8), xlim=(0, 1), ylim=(0, 1), xticks=[], yticks=[]))
        pixels, svg = io.BytesIO(), io.StringIO()
        figure.savefig(pixels, format="raw")
        figure.savefig(svg, format="svg")
        embedded = re.search(r'base64,([^"]+)".*transform="([^"]+)"', svg.getvalue())
        return pixels.getvalue(), embedded.groups()

    look = {"cmap": colours.cmap.with_extremes(bad=NO_VALUE), "norm": colours.norm}
    look |= {"origin": "lower", "extent": (0, 1, 0, 1), "aspect": "auto", "interpolation": "none"}
    expected = drawn(lambda axes: axes.imshow([[0.1, np.nan, 0.6], [np.nan, 7, -1]], **look))
    found = drawn(lambda axes: axes.add_image(CellImage(axes, values, place_at_pixel, colours)))
    assert found == expected


def test_a_saved_chart_has_plain_ticks_a_true_power_of_ten_and_an_embedded_font(tmp_path):
    with journal_style():
        figure = Figure((2, 2), layout="constrained")
        axes = figure.add_subplot(xlim=(-1e-4, 1e-4), xticks=[-1e-4, 0, 1e-4], ylabel="Label")
        _, pdf = save_quickly(figure, tmp_path / "chart")
    assert [tick.get_text() for tick in axes.get_xticklabels()] == ["−1", "0", "1"]
    assert "10^{−4}" in axes.xaxis.get_offset_text().get_text()
    assert axes.yaxis.label.get_window_extent().x0 >= 0  # The layout made room for it.
    assert b"/FontFile2" in pdf.read_bytes()


@pytest.mark.parametrize(("suffix", "magic"), [(".png", b"\x89PNG"), (".pdf", b"%PDF")])
def test_a_map_is_the_same_whatever_the_clock_and_the_users_style(
    analysis, tmp_path, monkeypatch, suffix, magic
):
    result = xr.load_dataset(analysis / "kale.nc")
    first, second = tmp_path / f"first{suffix}", tmp_path / f"second{suffix}"
    draw_map(result, first)
    monkeypatch.setenv("SOURCE_DATE_EPOCH", "0")
    with matplotlib.rc_context({"font.size": 30, "savefig.facecolor": "black"}):
        draw_map(result, second)
    assert first.read_bytes().startswith(magic)
    assert first.read_bytes() == second.read_bytes()


def test_an_unknown_format_is_an_input_error(tmp_path):
    with pytest.raises(InputError, match=r"\.png"):
        draw_map(xr.Dataset(), tmp_path / "map.doc")


def test_users_text_is_not_read_as_mathematics(tmp_path):
    text = r"$\nosuch{$ \$ <b>"
    write_results(tmp_path, ["kale"], units=text, long_name=text, areas=[text], **COARSE)
    for figure in build(tmp_path, "data", "area_means", "variogram").values():
        FigureCanvasAgg(figure).draw()  # bad mathematics would raise
        assert text in words(figure).replace(r"\$", "$")


@pytest.mark.parametrize(
    ("units", "shown"),
    [("K2 km-2", "K² km⁻²"), ("(m s-1)2", "(m s-1)²"), ("degrees_C", "°C"), ("1e-3", "1e-3")],
)
def test_units_are_typeset(units, shown):
    assert labels.typeset(units) == shown


def test_a_series_maps_its_last_filled_step_and_says_what_is_smoothed(tmp_path):
    write_results(tmp_path, ["kale", "hmc"], steps=300, **COARSE)
    figures = build(tmp_path, "kriging", "posterior", "area_means", "parameters")
    assert "November 1874" in words(figures["kriging"])
    assert "November 1874" in words(figures["posterior"])
    assert "12-month running means" in words(figures["area_means"])
    assert "interval of each month" in words(figures["area_means"])
    assert "Decay rate β (km⁻¹)" in words(figures["parameters"])


def test_a_method_that_filled_no_step_still_draws(tmp_path):
    write_results(tmp_path, ["kale"], steps=2, **COARSE)
    assert "No values" in words(build(tmp_path)["kriging"])


@pytest.mark.parametrize(
    ("time", "date"),
    [
        (pd.date_range("2000-01-01", periods=3), "2000-01-02"),
        (xr.date_range("2000-02-29", periods=3, calendar="360_day"), "2000-02-30"),
        ([0.0, 1, 2], "step 2 of 3"),
    ],
)
def test_one_methods_map_is_dated_from_any_time_axis(tmp_path, time, date):
    result = xr.load_dataset(write_results(tmp_path, ["kale"], steps=3, **COARSE) / "kale.nc")
    assert date in words(method_map(result.drop_vars(["year", "month"]).assign_coords(time=time)))


def test_a_source_with_no_time_draws(tmp_path):
    write_results(tmp_path, ["kale"], period="", **COARSE)
    for path in tmp_path.glob("*.nc"):
        edit(path, lambda dataset: dataset.drop_vars(["year", "month"]))
    assert build(tmp_path, "data")["data"].get_suptitle() == "Temperature anomaly"


def test_a_fixed_parameter_and_unconverged_chains_are_labelled(tmp_path):
    write_results(tmp_path, ["hmc"], **COARSE)
    edit(tmp_path / "hmc.nc", lambda fit: fit.assign(status=fit.status + 4))
    path = tmp_path / "hmc_posterior.nc"
    draws = xr.load_dataset(path, group="posterior")
    draws.assign(nugget=0 * draws.nugget).to_netcdf(path, group="posterior")
    figures = build(tmp_path, "hmc", "posterior")
    assert words(figures["posterior"]).count("Fixed") == 1
    assert all("(not converged)" in words(figure) for figure in figures.values())


def test_a_density_keeps_its_mass_above_zero():
    x, heights = density(stats.halfnorm.ppf(np.linspace(0, 1, 20_000, endpoint=False)))
    assert 0 < x[0] < 0.01
    np.testing.assert_allclose(heights, stats.halfnorm.pdf(x), atol=0.01)


def test_a_running_mean_removes_the_seasons_and_keeps_the_gaps():
    seasons = np.sin(np.arange(60) * np.pi / 6)
    seasons[30] = np.nan
    smooth = running_mean(seasons)
    assert np.isnan(smooth[25:37]).all()
    np.testing.assert_allclose(smooth[6:25], 0, atol=1e-12)


def test_any_parameters_are_drawn_in_their_own_range_and_under_their_transform(tmp_path):
    write_results(tmp_path, ["kale", "hmc"], steps=5, settings='{"transform": "log"}', **COARSE)
    slope = {"long_name": "estimate of the slope on height", "units": "m-1"}
    for method in ("kale", "hmc"):
        fit = xr.load_dataset(tmp_path / f"{method}.nc")
        more = {"tau2_2": fit.tau2, "angle": ("time", [0, 179.0, 1, 178, 0], {"units": "degree"})}
        more["slope_height"] = (-fit.tau2).assign_attrs(slope)
        fit.assign(more | {f"{name}_se": fit.tau2_se for name in more}).to_netcdf(
            tmp_path / f"{method}.nc"
        )
    draws = xr.load_dataset(path := tmp_path / "hmc_posterior.nc", group="posterior")
    draws.assign(tau2_2=draws.tau2, angle=(draws.tau2 - 1.2) % 180).to_netcdf(
        path, group="posterior"
    )

    figures = build(tmp_path, "parameters", "posterior", "variogram")
    panels = {axes.get_title("left"): axes for axes in figures["parameters"].axes}
    assert panels["Slope on height (m⁻¹)"].get_ylim()[0] < -1
    assert np.ptp(panels["Longest range's angle, east to north (°)"].get_ylim()) < 5
    assert "Variance τ² of the logarithm, kernel 2 (K²)" in panels
    (angle,) = (axes for axes in figures["posterior"].axes if "angle" in axes.get_xlabel())
    assert np.ptp(angle.get_xlim()) < 10
    assert figures["variogram"].axes[0].get_ylabel() == "Semivariance of the logarithm"


def test_no_posterior_is_drawn_if_no_parameter_was_sampled(tmp_path):
    write_results(tmp_path, ["hmc"], steps=3, settings='{"covariance": "learned"}', **COARSE)
    draws = xr.load_dataset(path := tmp_path / "hmc_posterior.nc", group="posterior")
    (0 * draws + 1).to_netcdf(path, group="posterior")
    (figure,) = build(tmp_path, "posterior", "parameters").values()
    assert "learned covariance at a typical place" in words(figure)


def test_skill_is_drawn_where_it_was_scored_and_an_absurd_score_is_explained(tmp_path):
    write_skill(write_results(tmp_path, ["kile"], **COARSE))
    figures = build(tmp_path, "zones", "coverage", "calibration")
    assert "Hindcast: 1981–1990 as 1881–1890" in words(figures["zones"])
    marked = [t.get_text() for t in figures["zones"].findobj(Text) if t.get_weight() == "bold"]
    assert marked == ["65% ▼"]
    painted = images(figures["coverage"])[0].get_array()
    assert set(painted.compressed()) == {50, 100}
    assert painted[: len(painted) // 3].min() == 100  # The south.
    assert "sd of nearly 0" in " ".join(words(figures["calibration"]).split())


def test_a_learned_hindcast_is_drawn_beside_the_stationary_one(tmp_path):
    add_yardstick(write_skill(write_results(tmp_path, ["kile"], **COARSE)), rmse=1.5)
    learned, plain, _ = build(tmp_path, "zones")["zones"].axes
    assert "Learned covariance" in words(learned) and "1.30" in words(learned)
    assert "Stationary covariance" in words(plain) and "1.50" in words(plain)


def test_the_sd_is_not_drawn_if_it_would_repeat_the_map_of_widths(tmp_path):
    def has_sd(*methods):
        figure = build(tmp_path, "uncertainty", methods=methods)["uncertainty"]
        return "Standard deviation (K)" in bar_labels(figure)

    write_results(tmp_path, ["kile", "kale"], **COARSE)
    assert has_sd("kile", "kale") and not has_sd("kale")
    roughen(tmp_path / "kale.nc", skewed=True)
    assert has_sd("kale")


@pytest.mark.parametrize("steps", [1, 3])
def test_areas_are_named_in_words(tmp_path, steps):
    about = {"areas": ["northern_hemisphere"], "settings": '{"domain": "land"}'}
    write_results(tmp_path, ["kale"], steps=steps, **about, **COARSE)
    assert "Northern hemisphere, land only" in words(build(tmp_path, "area_means")["area_means"])
