"""Heat maps of the study's results over β and σ²ᵤ. Cells that were not computed are hatched."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import LogNorm, Normalize, TwoSlopeNorm
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle

from crugp.output.figures.charts import new_chart
from crugp.output.figures.labels import METHODS
from crugp.output.figures.style import INK
from crugp.study.design import BETAS, COVERAGE_NUGGETS, LEVEL, LOCATION_VARIANCES
from crugp.study.figures.symbols import BETA, LOCATION_VARIANCE, NUGGET, lettered
from crugp.study.summary import BASELINES

_HEIGHT = 3.3  # inches
# A smaller standard error would be printed as ±0.00, so it is left out.
_LEAST_ERROR_SHOWN = 0.005
# The shares of red, green and blue in a colour's brightness, as the eye sees it.
_LUMINANCE = (0.3, 0.6, 0.1)
_NOT_COMPUTED: dict[str, Any] = {
    "facecolor": "white",
    "edgecolor": "0.8",
    "hatch": "////",
    "linewidth": 0,
}


def rmse_ratios(summary: pd.DataFrame, regime: str, nugget: float) -> Figure:
    """Draw KALE's RMSE over KILE's, and HMC's over KALE's, from the study's `summary`."""
    figure = new_chart(_HEIGHT)
    panels = figure.subplots(1, 2)
    for index, (method, baseline) in enumerate(BASELINES.items()):
        axes = panels[index]
        rows = _rows(summary, regime, method, nugget)
        mesh = _heat_map(axes, rows, "rmse_ratio", LogNorm(1 / 3, 3), "RdBu_r")
        axes.set_title(lettered(index, f"{METHODS[method]} / {METHODS[baseline]}"))
        axes.set_title(_replicates_note(rows), loc="right", fontsize=7)
    bar = figure.colorbar(mesh, ax=figure.axes, label="RMSE ratio", extend="both", pad=0.02)
    ticks = [1 / 3, 1 / 2, 2 / 3, 1, 1.5, 2, 3]
    bar.set_ticks(ticks, labels=[f"{tick:.2g}" for tick in ticks])
    bar.minorticks_off()
    title = f"Ratio of adjusted RMSEs with {regime} parameters, {NUGGET} = {nugget:g}"
    _add_title_and_notes(figure, title)
    return figure


def coverages(summary: pd.DataFrame, regime: str, method: str) -> Figure:
    """Draw the coverage of one method's intervals, at the smallest nugget and at the largest."""
    figure = new_chart(_HEIGHT)
    panels = figure.subplots(1, 2)
    for index, nugget in enumerate(COVERAGE_NUGGETS):
        axes = panels[index]
        rows = _rows(summary, regime, method, nugget)
        # Red is too little coverage. An excess is at most 0.05, so it gets only the palest blues.
        norm = TwoSlopeNorm(vcenter=LEVEL, vmin=0.5, vmax=1.15)
        mesh = _heat_map(axes, rows, "coverage", norm, "RdBu")
        axes.set_title(lettered(index, f"{NUGGET} = {nugget:g}"))
        axes.set_title(_replicates_note(rows), loc="right", fontsize=7)
    bar = figure.colorbar(mesh, ax=figure.axes, label="Coverage", extend="min", pad=0.02)
    bar.set_ticks([0.5, 0.6, 0.7, 0.8, 0.9, LEVEL, 1])
    bar.ax.set_ylim(0.5, 1)
    title = f"Coverage of {METHODS[method]}'s {LEVEL:.0%} intervals with {regime} parameters"
    _add_title_and_notes(figure, title)
    return figure


def _rows(summary: pd.DataFrame, regime: str, method: str, nugget: float) -> pd.DataFrame:
    """Return the rows of the summary that one heat map shows."""
    chosen = (summary.parameters == regime) & (summary.method == method)
    return summary[chosen & (summary.nugget == nugget)]


def _replicates_note(rows: pd.DataFrame) -> str:
    """Say how many replicates a heat map's cells have and, for HMC, how many runs failed."""
    if rows.empty:
        return ""
    fewest = rows.replicates.min()
    most = rows.replicates.max()
    note = f"{most} replicates" if fewest == most else f"{fewest}–{most} replicates"
    if (rows.method == "hmc").any():
        note += f"; {rows.hmc_failed.sum()} of {rows.replicates.sum()} fail checks"
    return note


def _as_grid(rows: pd.DataFrame, column: str) -> np.ndarray:
    """Return a column with the shape (σ²ᵤ, β), and NaN for each combination that has no row."""
    table = rows.pivot(index="location_variance", columns="beta", values=column)
    return table.reindex(index=LOCATION_VARIANCES, columns=BETAS).to_numpy(float)


def _heat_map(axes: Axes, rows: pd.DataFrame, column: str, norm: Normalize, cmap: str) -> QuadMesh:
    """Shade and label a cell for each β and σ²ᵤ, and return the shading, for a colour bar."""
    values = _as_grid(rows, column)
    errors = _as_grid(rows, f"{column}_se")
    mesh = axes.pcolormesh(values, norm=norm, cmap=cmap, edgecolor="white", linewidth=0.8)
    for (y, x), value in np.ndenumerate(values):
        if np.isnan(value):
            axes.add_patch(Rectangle((x + 0.03, y + 0.03), 0.94, 0.94, **_NOT_COMPUTED))
            continue
        is_dark = np.dot(mesh.cmap(norm(value))[:3], _LUMINANCE) < 0.5
        style: dict[str, Any] = {"ha": "center", "va": "center"}
        style["color"] = "white" if is_dark else INK
        if errors[y, x] >= _LEAST_ERROR_SHOWN:
            axes.text(x + 0.5, y + 0.6, f"{value:.2f}", **style)
            axes.text(x + 0.5, y + 0.29, f"±{errors[y, x]:.2f}", fontsize=6, **style)
        else:
            axes.text(x + 0.5, y + 0.48, f"{value:.2f}", **style)
    for axis, ticks in ((axes.xaxis, BETAS), (axes.yaxis, LOCATION_VARIANCES)):
        axis.set_ticks(np.arange(len(ticks)) + 0.5, [f"{tick:g}" for tick in ticks])
    axes.set(xlabel=BETA, ylabel=LOCATION_VARIANCE)
    axes.label_outer()
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    return mesh


def _add_title_and_notes(figure: Figure, title: str) -> None:
    """Title a pair of heat maps, and explain their ± and any hatching below them."""
    figure.set_layout_engine("constrained", wspace=0.05)
    figure.suptitle(title, x=0.01, ha="left")
    errors_note = f"± Monte Carlo standard error, where {_LEAST_ERROR_SHOWN} or more"
    notes = [Patch(visible=False, label=errors_note)]
    if any(axes.patches for axes in figure.axes[:2]):
        notes.append(Patch(**_NOT_COMPUTED, label="Not computed"))
    figure.legend(handles=notes, loc="outside lower center", ncols=2)
