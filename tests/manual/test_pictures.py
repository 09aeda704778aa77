"""The README's picture shows the year and the values that its caption says."""

import re
from pathlib import Path

import numpy as np
import xarray as xr

from tools.manual_pictures import EARLY_YEAR, draw_filled

ROOT = Path(__file__).parents[2]


def test_the_picture_shows_the_values_that_the_readme_counts():
    record = xr.load_dataset(ROOT / "data/example/a1b_record.nc")
    observed = record["anomaly"].sel(time=str(EARLY_YEAR)).squeeze()
    observed = observed.rename(latitude="lat", longitude="lon")
    estimate = observed.fillna(0.5)
    field = xr.Dataset({"observed": observed, "estimate": estimate, "sd": abs(estimate)})

    panels = draw_filled(field.assign(year=EARLY_YEAR)).axes[:3]

    for axes, name in zip(panels, ("observed", "estimate", "sd"), strict=True):
        np.testing.assert_array_equal(axes.collections[0].get_array().filled(np.nan), field[name])
    caption = re.search(r"!\[(\d+) values for (\d+)", (ROOT / "README.md").read_text("utf-8"))
    count, year = map(int, caption.groups())
    assert (count, year) == (observed.count(), EARLY_YEAR)
    assert panels[0].get_title() == f"{year}: model output at {count} places"
