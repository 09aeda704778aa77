"""Redraw the pictures of the README and of docs/learned.md from the `example_record` analysis.

    make
    python tools/manual_pictures.py results/example_record

The tutorials draw their own pictures, which `manual_examples.py` renews.
"""

import argparse
import io
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure
from PIL import Image

from crugp.output.figures import coastlines

DOCS = Path(__file__).parents[1] / "docs"
# Early enough that most of the land has no value, and a year with both warm and cold regions.
EARLY_YEAR = 1866
# The workflow's figures that docs/learned.md shows.
LEARNED_FIGURES = ("learned_sd", "learned_correlation")
# In pixels: about a page's column of text, since every clone carries these pictures.
WIDTH_OF_ONE_MAP = 760
WIDTH_OF_THREE_MAPS = 1400
# A degree of longitude is shorter than one of latitude by this ratio at 40°N, mid-map.
ASPECT = 1 / np.cos(np.radians(40))


def draw_filled(field: xr.Dataset) -> Figure:
    """Draw one year's data, the estimate that fills its gaps, and the estimate's sd."""
    figure = Figure(figsize=(10, 3.1), layout="constrained")
    data_axes, estimate_axes, sd_axes = figure.subplots(1, 3)

    limit = float(abs(field["estimate"]).max())
    anomaly_colours = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    count = int(field["observed"].count())
    title = f"{int(field['year'])}: model output at {count} places"
    draw_map(data_axes, field["observed"], title, **anomaly_colours)
    anomalies = draw_map(estimate_axes, field["estimate"], "The gaps filled", **anomaly_colours)
    sds = draw_map(sd_axes, field["sd"], "The estimate's uncertainty", cmap="BuPu", vmin=0)

    figure.colorbar(
        anomalies,
        ax=[data_axes, estimate_axes],
        label="Modelled temperature anomaly (K)",
        location="bottom",
        shrink=0.45,
        aspect=30,
    )
    figure.colorbar(
        sds, ax=sd_axes, label="Standard deviation (K)", location="bottom", shrink=0.9, aspect=30
    )
    return figure


def draw_map(axes: Axes, values: xr.DataArray, title: str, **colours: object) -> QuadMesh:
    """Shade `values`, of shape (lat, lon), under the coastlines. Cells without a value are grey."""
    mesh = axes.pcolormesh(values["lon"], values["lat"], values, **colours)
    axes.autoscale_view()
    axes.autoscale(False)  # The coastlines span the globe, and must not widen the map.
    coast_lon, coast_lat = coastlines.load("110m")
    axes.plot(coast_lon, coast_lat, color="0.15", linewidth=0.5)
    axes.set(title=title, aspect=ASPECT, facecolor="0.85", xticks=[], yticks=[])
    axes.spines[:].set_visible(False)
    return mesh


def save_small(source: Path | io.BytesIO, path: Path, width: int) -> None:
    """Copy a picture to `path`, at most `width` pixels wide and in a palette of 256 colours."""
    with Image.open(source) as picture:
        picture.thumbnail((width, picture.height), Image.Resampling.LANCZOS)
        palette = picture.convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE, kmeans=2)
        palette.save(path, optimize=True)


def redraw(results: Path, folder: Path) -> None:
    """Write every picture into `folder`, from the workflow's `results` for `example_record`."""
    record = xr.load_dataset(results / "kale.nc")
    early = record.swap_dims(time="year").sel(year=EARLY_YEAR)
    drawn = io.BytesIO()
    draw_filled(early).savefig(drawn, format="png", dpi=200)
    save_small(drawn, folder / "filled.png", WIDTH_OF_THREE_MAPS)
    for name in LEARNED_FIGURES:
        save_small(results / "figures" / f"{name}.png", folder / f"{name}.png", WIDTH_OF_ONE_MAP)


def main() -> None:
    """Redraw the pictures in docs/, from the folder of results that the command line names."""
    parser = argparse.ArgumentParser(description="Redraw the manual's pictures.")
    parser.add_argument("results", type=Path, help="the results of the example_record analysis")
    redraw(parser.parse_args().results, DOCS)


if __name__ == "__main__":
    main()
