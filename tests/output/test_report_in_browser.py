"""The report in headless Chromium: what it shows is what the method's file holds."""

import os
import re
import shutil
from decimal import Decimal

import numpy as np
import pytest
import xarray as xr
from output.synthetic_results import roughen, write_results, write_skill
from playwright.sync_api import expect, sync_playwright

from crugp.output.report import frames, write_report

QUIET = "gpu", "quic", "background-networking", "component-update", "sync"
DATELINE = {"region": (160, 210, -10, 10), "cell": 5.0}
PHONE = {"viewport": {"width": 320, "height": 640}, "has_touch": True}
READING = re.compile(
    r"([\d.]+)°([NS]?) ([\d.]+)°([EW]?): (?:no value|(\S+) K \(\d+% interval (\S+) to (\S+)\))"
)
# Reads every cell from the south-west corner on, through the page's own keys.
WALK = """(frame, [columns, rows]) => {
  const press = (key, times) => {
    for (let i = 0; i < times; i++) frame.dispatchEvent(new KeyboardEvent("keydown", {key}));
  };
  const readings = [];
  press("ArrowDown", rows + 1);
  for (let row = 0; row < rows; row++, press("ArrowUp", 1)) {
    press("ArrowLeft", columns);
    for (let column = 0; column < columns; column++, press("ArrowRight", 1)) {
      readings.push(document.querySelector("#reading").textContent);
    }
  }
  return readings;
}"""


@pytest.fixture(scope="module")
def browser():
    if not (path := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("the report is tested in Chromium, and there is no `chromium` on PATH")
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    with sync_playwright() as playwright:
        flags = ["--no-first-run", *(f"--disable-{name}" for name in QUIET)]
        yield playwright.chromium.launch(
            executable_path=path, args=flags, chromium_sandbox=not is_root
        )


@pytest.fixture
def visit(browser, tmp_path):
    """Opens the report of `tmp_path`, which may raise no error and ask for no other file."""
    pages, faults = [], []

    def visit(**options):
        address = write_report(tmp_path, ["kile", "kale"]).as_uri()
        pages.append(page := browser.new_page(**options))
        page.on("pageerror", faults.append)
        page.on("console", faults.append)
        page.on("request", lambda r: r.url.startswith((address, "data:")) or faults.append(r.url))
        page.goto(address)
        if options.get("java_script_enabled", True):
            page.wait_for_selector("#reading")
        return page

    yield visit
    for page in pages:
        page.close()
    assert not faults


def check(reading, fit, step):
    """That it has the file's digits for the place it names. Gives that place."""
    lat, north, lon, east, *shown = READING.match(reading).groups()
    lon, lat = float(lon) * (-1 if east == "W" else 1), float(lat) * (-1 if north == "S" else 1)
    here = (abs((fit.lon - lon + 180) % 360 - 180) < 1e-4) & (abs(fit.lat - lat) < 1e-4)
    fields = (fit[name][step] for name in ("estimate", "lower", "upper"))
    exact = [field.values[here.transpose(*field.dims).values].item() for field in fields]
    if np.isnan(exact[0]):
        assert shown == [None] * 3
        return lon, lat
    for text, value in zip(shown, exact, strict=True):
        text = text.replace("−", "-").replace(",", "")
        # Zeros that only hold a place are no digits.
        last = Decimal(text if "." in text else Decimal(text).normalize()).as_tuple().exponent
        assert abs(float(text) - value) <= 0.500001 * 10.0**last, (reading, value)
        assert abs(float(text) - value) <= 0.01 * abs(value) + 0.5 * (exact[2] - exact[1])
    return lon, lat


def read_all(page, fit, step, shape):
    return [check(text, fit, step) for text in page.locator(".live").first.evaluate(WALK, shape)]


def test_a_series_across_the_dateline_by_keyboard_and_mouse(tmp_path, visit, monkeypatch):
    monkeypatch.setattr(frames, "_VALUES_A_BLOCK", 100)
    write_results(tmp_path, ["kile", "kale"], steps=14, **DATELINE)
    fit = roughen(tmp_path / "kale.nc")
    fit["estimate"][:, 1, 2:5] = np.nan
    fit.to_netcdf(tmp_path / "kale.nc")
    page = visit()
    reading, date, canvas = (page.locator(s).first for s in ("#reading", "#date", "canvas"))
    expect(date).to_have_text("January 1851")
    assert len(set(read_all(page, fit, 12, [10, 4]))) == 40

    page.keyboard.press("Tab")
    page.keyboard.press("ArrowDown")
    assert check(reading.inner_text(), fit, 12) == (-152.5, 2.5)
    expect(page.locator(".tip").first).to_contain_text("90% interval")
    before = canvas.evaluate("canvas => canvas.toDataURL()")
    for key in ("Tab", "Tab", "ArrowDown", "Tab", "Tab", *["ArrowLeft"] * 5):
        page.keyboard.press(key)
    expect(date).to_have_text("August 1850")
    assert canvas.evaluate("canvas => canvas.toDataURL()") != before
    read_all(page, fit, 7, [10, 4])
    mean = xr.load_dataset(tmp_path / "area_means.nc").estimate.isel(method=1, area=1, time=7)
    expect(page.locator("#area-reading")).to_contain_text(f"{mean:.2f} K".replace("-", "−"))

    # Near the equator the map is a plain rectangle of longitude and latitude.
    box = canvas.bounding_box()
    for across, down, place in ((0.35, 0.1, (177.5, 7.5)), (0.45, 0.6, (-177.5, -2.5))):
        canvas.hover(position={"x": across * box["width"], "y": down * box["height"]})
        assert check(reading.inner_text(), fit, 7) == place
    assert reading.inner_text().endswith("no value")

    page.keyboard.press("Home")
    expect(page.locator("#caveat")).to_have_text("No result, because of too few values.")
    painted = "c => c.getContext('2d').getImageData(0, 0, c.width, c.height).data.some(Boolean)"
    assert not canvas.evaluate(painted)


def test_the_count_of_weakly_known_cells_follows_the_slider(tmp_path, visit, monkeypatch):
    monkeypatch.setattr(frames, "_VALUES_A_BLOCK", 100)
    fit = xr.load_dataset(write_results(tmp_path, ["kale"], steps=7, **DATELINE) / "kale.nc")
    fit["constraint"][:] = 0.26
    fit["constraint"][5, 0, :3] = fit["constraint"][3, :2] = fit["constraint"][2, 0, 0] = 0.24
    fit["estimate"][3, 1:, :4] = np.nan  # Of these 12 cells, 4 are weakly known.
    fit.to_netcdf(tmp_path / "kale.nc")
    first = "In June 1850, the data say little about 3 of the 40 cells: they remove under 25% of"
    expect(visit(java_script_enabled=False).locator("#trust")).to_contain_text(first)
    page = visit()
    assert first in page.locator("#trust").inner_text()
    for date, count in (("May", None), ("April", "16 of the 28"), ("March", "1 of the 40")):
        page.locator("#step").press("ArrowLeft")
        expect(page.locator("#date")).to_have_text(f"{date} 1850")
        said = re.findall(
            r"In (\w+) 1850, .* about (.*) cells", page.locator("#trust").inner_text()
        )
        assert said == ([(date, count)] if count else [])


@pytest.mark.parametrize("size", [1e-9, 1e4])
def test_a_thinned_and_coarsened_skewed_series_says_so_and_stays_true(
    tmp_path, visit, monkeypatch, size
):
    monkeypatch.setattr(frames, "_FEWEST_PLACES", 10)
    monkeypatch.setattr(frames, "_MOST_VALUES", 60)
    write_results(tmp_path, ["kale"], steps=14, settings='{"transform": "log"}', **DATELINE)
    fit = roughen(tmp_path / "kale.nc", skewed=True, size=size)
    fit["constraint"][9] = 0.0
    fit.to_netcdf(tmp_path / "kale.nc")
    page = visit()
    notes = page.locator("#notes").inner_text()
    assert "block of 2 × 2" in notes and "one step in 3, or 5 of 14" in notes
    assert "3 significant digits" in notes
    page.click("#earlier")
    expect(page.locator("#date")).to_have_text("October 1850")
    assert "about 10 of the 10 cells shown:" in page.locator("#trust").inner_text()
    assert len(set(read_all(page, fit, 9, [5, 2]))) == 10


def test_points_by_touch_on_a_phone(tmp_path, visit):
    write_skill(write_results(tmp_path, ["kile"], points=12, point_targets=True, **DATELINE))
    fit = roughen(tmp_path / "kile.nc")
    page = visit(**PHONE)
    assert page.evaluate("document.documentElement.scrollWidth") <= 320
    assert len(set(read_all(page, fit, 0, [12, 1]))) == 12
    point = int(fit.lon.argmin("point"))
    box = (canvas := page.locator("canvas").last).bounding_box()
    # The map reaches a little past the region, and a finger need only come near.
    across, down = (fit.lon[point] - 160) / 50, (10 - fit.lat[point]) / 20
    canvas.tap(position={"x": float(across * box["width"]), "y": float(down * box["height"])})
    lon, lat = check(page.locator("#reading").inner_text(), fit, 0)
    assert (lon % 360, lat) == pytest.approx(
        (fit.lon.values[point], fit.lat.values[point]), abs=1e-4
    )
    expect(page.locator(".tip").last).to_be_visible()


def test_users_text_stays_text_in_the_script_and_its_data(tmp_path, visit):
    text = "</script><!--<script><img src=x onerror=console.log(1)>\"'`${1}\\"
    names = dict.fromkeys(["units", "long_name", "source", "period"], text)
    write_results(tmp_path, ["kale"], steps=3, areas=[text, "b"], **names, **DATELINE)
    page = visit(**PHONE)
    page.locator("canvas").first.tap()
    for selector in ("h1", "#reading", "#area-reading", "option"):
        assert text in page.locator(selector).first.text_content()
    assert page.evaluate("document.documentElement.scrollWidth") <= 320


def test_it_reads_without_javascript(tmp_path, visit):
    write_results(tmp_path, ["kale"], steps=14, **DATELINE)
    page = visit(java_script_enabled=False)
    for selector in (".live img", ".curve", "#trust", "#area-name"):
        expect(page.locator(selector).first).to_be_visible()
    expect(page.locator("#step")).to_be_hidden()
    assert "January 1851" in page.locator("#viewer").inner_text()
