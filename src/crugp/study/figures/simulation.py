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
    simulated = (design.TAU2,), design.BETAS, design.NUGGETS, design.LOCATION_VARIANCES
    priors = {name: "({:g}, {:g})".format(*ends) for name, ends in design.PRIORS.items()}
    return pd.DataFrame(
        {
            "parameter": name,
            "values_simulated": ", ".join(f"{value:g}" for value in values),
            # The paper lists a prior for σ²ᵤ, but its study takes σ²ᵤ as known, and so does this.
            "prior_support": priors.get(name, "(0, 10), unused"),
        }
        for name, values in zip(_SYMBOLS, simulated, strict=True)
    )


def typeset(table: pd.DataFrame) -> Figure:
    figure = new_chart(1.3, width=4.2)
    axes = figure.add_subplot(xlim=(0, 1), ylim=(len(table) + 0.6, -0.6))
    heading = [name.replace("_", " ").capitalize() for name in table.columns]
    for y, row in enumerate([heading, *table.replace({"parameter": _SYMBOLS}).to_numpy()]):
        for x, align, text in zip((0.01, 0.2, 0.99), ("left", "left", "right"), row, strict=True):
            axes.text(x, y, text, ha=align, va="center")
    axes.hlines([-0.5, 0.5, len(table) + 0.5], 0, 1, color=INK, linewidth=[0.9, 0.5, 0.9])
    axes.set_axis_off()
    return figure


def sample_fields(seed: int) -> Figure:
    """The field without its nugget, from the same random numbers at each β."""
    figure, (observed, targets) = new_chart(4.9), layout(seed)
    side = np.linspace(0.5, design.SIDE + 0.5, 41)
    pixels = gp.Sites.in_plane(np.stack(np.meshgrid(side, side), -1).reshape(-1, 2))
    panels = figure.subplots(2, 3, sharex=True, sharey=True)
    for index, (axes, beta) in enumerate(zip(panels.flat, design.BETAS, strict=True)):
        parameters = gp.Parameters(design.TAU2, beta, 0.0)
        field = draw_field(pixels, parameters, np.random.default_rng(seed)).reshape(len(side), -1)
        shading = axes.pcolormesh(
            side, side, field, shading="gouraud", cmap="RdBu_r", vmin=-3, vmax=3, rasterized=True
        )
        axes.plot(*observed.T, "o", color=INK, markersize=3, label="Observed")
        axes.plot(*targets.T, "o", color=INK, mfc="white", markersize=4.5, label="Predicted")
        ticks = range(1, design.SIDE + 1)
        axes.set(title=lettered(index, f"{BETA} = {beta:g}"), xticks=ticks, yticks=ticks, aspect=1)
    figure.colorbar(shading, ax=panels, label="$x(s)$", shrink=0.6, extend="both", pad=0.02)
    add_legend(figure)
    return figure
