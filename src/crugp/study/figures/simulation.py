"""Every figure and table of the paper's simulation study."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from crugp import gp
from crugp.output.figures.charts import add_legend, new_chart
from crugp.output.figures.style import INK, journal_style, save
from crugp.study import design
from crugp.study.figures import heat_maps
from crugp.study.figures.symbols import BETA, LOCATION_VARIANCE, NUGGET, TAU2, lettered
from crugp.study.replicates import draw_field, layout
from crugp.study.summary import write_table

_SYMBOLS = {"tau2": TAU2, "beta": BETA, "nugget": NUGGET, "location_variance": LOCATION_VARIANCE}


def draw_simulation(summary_file: Path, seed: int, folder: Path, table_file: Path) -> None:
    """Draw every figure of the study into `folder`, and write its Table 1 as a CSV file."""
    summary = pd.read_csv(summary_file)
    write_table(table1(), table_file)
    with journal_style():
        save(typeset(table1()), folder / "table1")
        save(sample_fields(seed), folder / "sample_fields")
        for name, (regime, nugget) in design.RMSE_FIGURES.items():
            save(heat_maps.rmse_ratios(summary, regime, nugget), folder / name)
        for name, (regime, method) in design.COVERAGE_FIGURES.items():
            save(heat_maps.coverages(summary, regime, method), folder / name)


def table1() -> pd.DataFrame:
    """Return the paper's Table 1, as text: each parameter's simulated values and its prior."""
    simulated = {
        "tau2": (design.TAU2,),
        "beta": design.BETAS,
        "nugget": design.NUGGETS,
        "location_variance": design.LOCATION_VARIANCES,
    }
    priors = {name: f"({low:g}, {high:g})" for name, (low, high) in design.PRIORS.items()}
    # The paper lists a prior for σ²ᵤ, but its study takes σ²ᵤ as known, and so does this.
    priors["location_variance"] = "(0, 10), unused"
    rows = []
    for name, values in simulated.items():
        listed = ", ".join(f"{value:g}" for value in values)
        rows.append({"parameter": name, "values_simulated": listed, "prior_support": priors[name]})
    return pd.DataFrame(rows)


def typeset(table: pd.DataFrame) -> Figure:
    """Draw Table 1 as a journal sets it, with symbols for the parameters and three rules."""
    figure = new_chart(1.3, width=4.2)
    # y counts the rows downwards, from the heading at 0.
    axes = figure.add_subplot(xlim=(0, 1), ylim=(len(table) + 0.6, -0.6))
    heading = [name.replace("_", " ").capitalize() for name in table.columns]
    body = table.replace({"parameter": _SYMBOLS}).to_numpy()
    for y, (parameter, values, prior) in enumerate([heading, *body]):
        axes.text(0.01, y, parameter, ha="left", va="center")
        axes.text(0.2, y, values, ha="left", va="center")
        axes.text(0.99, y, prior, ha="right", va="center")
    axes.hlines([-0.5, 0.5, len(table) + 0.5], 0, 1, color=INK, linewidth=[0.9, 0.5, 0.9])
    axes.set_axis_off()
    return figure


def sample_fields(seed: int) -> Figure:
    """Draw one field for each β, without its nugget, under the observed and held-out points.

    Every panel uses the same random numbers, so that only β sets them apart.
    """
    figure = new_chart(4.9)
    observed, targets = layout(seed)
    side = np.linspace(0.5, design.SIDE + 0.5, 41)
    pixels = gp.Sites.in_plane(np.stack(np.meshgrid(side, side), -1).reshape(-1, 2))
    ticks = range(1, design.SIDE + 1)
    panels = figure.subplots(2, 3, sharex=True, sharey=True)
    for index, beta in enumerate(design.BETAS):
        axes = panels.flat[index]
        parameters = gp.Parameters(tau2=design.TAU2, beta=beta, nugget=0.0)
        field = draw_field(pixels, parameters, np.random.default_rng(seed)).reshape(len(side), -1)
        shading = axes.pcolormesh(
            side, side, field, shading="gouraud", cmap="RdBu_r", vmin=-3, vmax=3, rasterized=True
        )
        axes.plot(*observed.T, "o", color=INK, markersize=3, label="Observed")
        axes.plot(*targets.T, "o", color=INK, mfc="white", markersize=4.5, label="Predicted")
        axes.set(title=lettered(index, f"{BETA} = {beta:g}"), xticks=ticks, yticks=ticks, aspect=1)
    figure.colorbar(shading, ax=panels, label="$x(s)$", shrink=0.6, extend="both", pad=0.02)
    add_legend(figure)
    return figure
