from html.parser import HTMLParser

import pandas as pd
import pytest
import xarray as xr
from output.synthetic_results import ALL_METHODS, add_yardstick, roughen, write_results, write_skill
from PIL import Image

from crugp.errors import InputError
from crugp.output.report import write_report

COARSE = {"region": (-10, 30, 40, 60), "cell": 10.0}


class Page(HTMLParser):
    """A report as a browser would read it."""

    def __init__(self, folder, methods=ALL_METHODS):
        super().__init__()
        self.tags, self.links, self.pieces = [], [], []
        self.feed(write_report(folder, methods).read_text(encoding="utf-8"))
        self.text = " ".join(" ".join(self.pieces).split())
        self.top = self.text.partition("Behind the map")[0]
        self.figures = sum(link.startswith("data:image/webp") for link in self.links)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.links += [value for key, value in attrs if key in ("src", "href")]

    def handle_data(self, data):
        if self.lasttag not in ("script", "style"):
            self.pieces.append(data)


def add_figures(folder, *names):
    (folder / "figures").mkdir()
    for name in names:
        Image.new("RGB", (60, 30)).save(folder / "figures" / f"{name}.png")


def test_the_page_is_self_contained_and_holds_the_results(tmp_path):
    add_figures(write_results(tmp_path, **COARSE), "data", "kriging", "hmc", "variogram")
    page = Page(tmp_path)
    assert page.figures == 4
    assert all(link.startswith(("data:", "#")) for link in page.links)
    for expected in (
        "Decay rate β (km⁻¹) KILE 1.40 × 10⁻⁴ 2.8 × 10⁻⁵",
        "0.0700 0.014 on its boundary",
        "Leave one out KILE 171 0.412 0.220 0.530 91.2%",
        "HMC 1.003 812 0 Converged",
        "90% interval",
        "Arctic 12.0%",
        "kernel exponential",
        "Made up for the tests.",
    ):
        assert expected in page.text
    assert "Warning" not in page.text


def test_unconverged_chains_are_announced_above_the_maps(tmp_path):
    path = write_results(tmp_path, ["hmc"], **COARSE) / "hmc.nc"
    fit = xr.load_dataset(path)
    fit.assign(status=fit.status + 4).assign_attrs(warning="R-hat is 1.2.").to_netcdf(path)
    top, _, rest = Page(tmp_path).text.partition("How far to trust it")
    assert "Warning, HMC . The sampler has not converged" in top and "R-hat is 1.2." in top
    assert "Not converged: raise" in rest


@pytest.mark.parametrize("covariance", ["stationary", "learned"])
def test_a_zone_that_is_off_is_announced_and_an_absurd_score_explained(tmp_path, covariance):
    settings = f'{{"covariance": "{covariance}"}}'
    top, _, rest = Page(
        write_skill(write_results(tmp_path, ["kile"], settings=settings, **COARSE))
    ).text.partition("How far to trust it")
    assert "In the hindcast, 95% intervals are too narrow, holding 65.2% north of 55°N." in top
    assert top.count("Warning") == 1
    assert ("covariance: learned" in top) == (covariance == "stationary")
    assert "206 values seen and 90 hidden" in rest and "95.0% 0.174 −0.11" in rest
    assert "0.530 †" in rest and "† Leaving out blocks, KILE misses 2 of 171 values" in rest
    assert "At 5°W 42.5°N it predicts 1.2 for 1.5" in rest


@pytest.mark.parametrize(("sd_share", "is_certain"), [(1e-5, True), (0.8, False)])
def test_a_far_miss_is_blamed_on_the_sd_only_if_that_is_nearly_zero(tmp_path, sd_share, is_certain):
    path = write_skill(write_results(tmp_path, ["kile", "kale"], **COARSE)) / "far_misses.csv"
    pd.read_csv(path).assign(sd_share=sd_share).to_csv(path, index=False)
    page = Page(tmp_path, ["kile"])
    assert ("give the nugget a value above 0 in parameters" in page.text) == is_certain
    assert ("Check that value" in page.text) != is_certain
    assert "missed by over 20 standard deviations" in page.top
    assert "missed by" not in Page(tmp_path).top  # KALE is mapped then, and missed nothing.


def test_users_text_stays_text(tmp_path):
    text = r"<script>alert('{{ 7 * 7 }}')</script> $\x & %s"
    names = dict.fromkeys(["units", "long_name", "source", "source_credit", "period"], text)
    write_results(
        tmp_path, ["kale"], areas=[text], settings='{"source": "<script>"}', **names, **COARSE
    )
    page = Page(tmp_path)
    assert page.tags.count("script") == 4  # Its own: three of data, and the viewer.
    assert page.text.count(text) >= 6


def test_model_output_is_never_called_observed(tmp_path):
    write_results(tmp_path, ["hmc"], data_kind="model output", steps=3, **COARSE)
    add_figures(tmp_path, "data", "kriging", "uncertainty", "truth", "area_means", "parameters")
    text = Page(tmp_path).text
    assert "model output" in text and "observ" not in text.lower()


def test_other_methods_files_are_left_out(tmp_path):
    add_figures(write_results(tmp_path, **COARSE), "data", "kriging", "hmc")
    page = Page(tmp_path, ["kale"])
    assert page.figures == 1  # The opening maps stand for "kriging".
    assert "HMC" not in page.text and "KILE" not in page.text


def test_a_long_series_is_summarised(tmp_path):
    write_results(tmp_path, steps=1937, methods=["kile", "kale"], **COARSE)
    table = tmp_path / "parameters.csv"
    pd.concat([pd.read_csv(table)] * 1935).to_csv(table, index=False)
    page = Page(tmp_path)
    assert page.tags.count("tr") < 30
    assert page.text.count("No result in 2 of 1,937 steps") == 1
    assert "Warning, KILE and KALE" in page.top
    assert "on its boundary in 1,935 of 1,935" in page.text
    assert "These maps show April 2011" in page.text


def test_sections_with_nothing_to_show_are_dropped(tmp_path):
    write_results(tmp_path, ["kale"], points=20, point_targets=True, **COARSE)
    for name in ("scores.csv", "parameters.csv"):
        pd.read_csv(tmp_path / name).head(0).to_csv(tmp_path / name, index=False)
    text = Page(tmp_path).text
    assert not any(title in text for title in ("Scores", "Parameters", "Area means", "Sampler"))


def test_a_method_that_filled_no_step_still_has_a_page(tmp_path):
    write_results(tmp_path, ["kale"], steps=2, **COARSE)
    assert "No result, because of too few values." in Page(tmp_path).top


def test_an_empty_folder_is_an_input_error(tmp_path):
    with pytest.raises(InputError, match=r"observations\.nc"):
        write_report(tmp_path, ALL_METHODS)


def test_it_opens_with_the_sternest_test_that_was_made(tmp_path):
    write_results(tmp_path, ["kile"], **COARSE)
    top = Page(tmp_path).top
    assert "filled by KILE: kriging that ignores location error" in top
    assert (
        "With each of 171 values left out in turn, the typical error (the root-mean-square error, "
        "RMSE) is 0.412 K, and the 90% intervals hold 91.2% of the true values."
    ) in top
    top = Page(write_skill(tmp_path)).top
    assert "In real gaps, the typical error" in top and "is 1.30 K" in top and "0.412" not in top


@pytest.mark.parametrize(("rmse", "change"), [(1.5, "cuts"), (1.1, "raises")])
def test_a_stationary_yardstick_is_compared_and_raises_no_warning(tmp_path, rmse, change):
    write_results(tmp_path, ["kile"], settings='{"covariance": "learned"}', **COARSE)
    page = Page(add_yardstick(write_skill(tmp_path), rmse))
    assert f"How far to trust it Learning the covariance {change} the typical error" in page.top
    assert f"from {rmse:.2f} K to 1.30 K" in page.top
    assert "hold 95.0% of the true values, against 80.0%" in page.top
    assert "Warning" not in page.text
    assert "KILE, learned 900 1.30" in page.text and f"KILE, stationary 900 {rmse}" in page.text


@pytest.mark.parametrize(
    ("region", "domain", "titles"),
    [
        (
            (-180, 180, -90, 90),
            "land",
            ["Whole globe, land only", "Northern hemisphere, land only"],
        ),
        ((-180, 180, 0, 90), "all", ["Whole region", "Northern hemisphere"]),
    ],
)
def test_areas_are_named_in_words(tmp_path, region, domain, titles):
    areas, settings = ["region", "northern_hemisphere"], f'{{"domain": "{domain}"}}'
    write_results(tmp_path, ["kale"], region, 30.0, areas=areas, settings=settings)
    page = Page(tmp_path)
    assert all(f"{title} 12.0%" in page.text and f"{title}: " in page.top for title in titles)


def test_the_sd_is_mapped_only_if_the_widths_do_not_follow_it(tmp_path):
    path = write_results(tmp_path, ["kale"], **COARSE) / "kale.nc"
    assert "Standard deviation" not in Page(tmp_path).text
    roughen(path, skewed=True)
    assert "Standard deviation" in Page(tmp_path).text


def test_a_global_record_that_will_not_pack_is_thinned_to_fit(tmp_path):
    """Noise with skewed intervals packs worse than any real field."""
    globe, settings = (-180, 180, -90, 90), '{"transform": "log"}'
    write_results(tmp_path, ["kale"], globe, steps=1937, settings=settings)
    roughen(tmp_path / "kale.nc", skewed=True)
    page = write_report(tmp_path, ["kale"]).read_bytes()
    assert len(page) < 20e6
    assert b"The series is thinned" in page and b"coarsened" not in page


def test_the_maps_give_way_if_the_rest_of_the_page_is_large(tmp_path, monkeypatch):
    write_results(tmp_path, ["kale"], (0, 60, 0, 60), steps=60)
    roughen(tmp_path / "kale.nc")
    limit = write_report(tmp_path, ["kale"]).stat().st_size - 5000
    monkeypatch.setattr("crugp.output.report.page._MOST_BYTES", limit)
    assert write_report(tmp_path, ["kale"]).stat().st_size <= limit
