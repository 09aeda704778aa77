"""The study's results over β and σ²ᵤ, with the cells that were not computed drawn as such."""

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
from crugp.study.design import BETAS, LEVEL, LOCATION_VARIANCES
from crugp.study.figures.symbols import BETA, LOCATION_VARIANCE, NUGGET, lettered
from crugp.study.summary import BASELINES

_HEIGHT = 3.3
_NOT_COMPUTED: dict[str, Any] = {
    "facecolor": "white",
    "edgecolor": "0.8",
    "hatch": "////",
    "linewidth": 0,
}


def rmse_ratios(summary: pd.DataFrame, regime: str, nugget: float) -> Figure:
    figure = new_chart(_HEIGHT)
    for index, (axes, method) in enumerate(zip(figure.subplots(1, 2), BASELINES, strict=True)):
        rows = _rows(summary, regime, method, nugget)
        mesh = _heat_map(axes, rows, "rmse_ratio", LogNorm(1 / 3, 3), "RdBu_r")
        axes.set_title(lettered(index, f"{METHODS[method]} / {METHODS[BASELINES[method]]}"))
        axes.set_title(_effort(rows), loc="right", fontsize=7)
    bar = figure.colorbar(mesh, ax=figure.axes, label="RMSE ratio", extend="both", pad=0.02)
    ticks = [1 / 3, 1 / 2, 2 / 3, 1, 1.5, 2, 3]
    bar.set_ticks(ticks, labels=[f"{tick:.2g}" for tick in ticks])
    bar.minorticks_off()
    title = f"Ratio of adjusted RMSEs with {regime} parameters, {NUGGET} = {nugget:g}"
    return _finished(figure, title)


def coverages(summary: pd.DataFrame, regime: str, method: str) -> Figure:
    figure = new_chart(_HEIGHT)
    for index, (axes, nugget) in enumerate(zip(figure.subplots(1, 2), (1e-4, 1.0), strict=True)):
        rows = _rows(summary, regime, method, nugget)
        # Red is too little. Too much can be only 0.05, so it takes only the palest blues.
        mesh = _heat_map(axes, rows, "coverage", TwoSlopeNorm(LEVEL, 0.5, 1.15), "RdBu")
        axes.set_title(lettered(index, f"{NUGGET} = {nugget:g}"))
        axes.set_title(_effort(rows), loc="right", fontsize=7)
    bar = figure.colorbar(mesh, ax=figure.axes, label="Coverage", extend="min", pad=0.02)
    bar.set_ticks([0.5, 0.6, 0.7, 0.8, 0.9, LEVEL, 1])
    bar.ax.set_ylim(0.5, 1)
    title = f"Coverage of {METHODS[method]}'s {LEVEL:.0%} intervals with {regime} parameters"
    return _finished(figure, title)


def _rows(summary: pd.DataFrame, regime: str, method: str, nugget: float) -> pd.DataFrame:
    chosen = (summary.parameters == regime) & (summary.method == method)
    return summary[chosen & (summary.nugget == nugget)]


def _effort(rows: pd.DataFrame) -> str:
    if rows.empty:
        return ""
    counts = "–".join(map(str, sorted({rows.replicates.min(), rows.replicates.max()})))
    if (rows.method != "hmc").all():
        return f"{counts} replicates"
    return f"{counts} replicates; {rows.hmc_failed.sum()} of {rows.replicates.sum()} fail checks"


def _heat_map(axes: Axes, rows: pd.DataFrame, column: str, norm: Normalize, cmap: str) -> QuadMesh:
    values, errors = (
        rows.pivot(index="location_variance", columns="beta", values=name)
        .reindex(index=LOCATION_VARIANCES, columns=BETAS)
        .to_numpy(float)
        for name in (column, f"{column}_se")
    )
    mesh = axes.pcolormesh(values, norm=norm, cmap=cmap, edgecolor="white", linewidth=0.8)
    for (y, x), value in np.ndenumerate(values):
        if np.isnan(value):
            axes.add_patch(Rectangle((x + 0.03, y + 0.03), 0.94, 0.94, **_NOT_COMPUTED))
            continue
        dark = np.dot(mesh.cmap(norm(value))[:3], [0.3, 0.6, 0.1]) < 0.5
        style: dict[str, Any] = {"ha": "center", "va": "center", "color": "white" if dark else INK}
        uncertain = errors[y, x] >= 0.005
        axes.text(x + 0.5, y + (0.6 if uncertain else 0.48), f"{value:.2f}", **style)
        if uncertain:
            axes.text(x + 0.5, y + 0.29, f"±{errors[y, x]:.2f}", fontsize=6, **style)
    for axis, ticks in ((axes.xaxis, BETAS), (axes.yaxis, LOCATION_VARIANCES)):
        axis.set_ticks(np.arange(len(ticks)) + 0.5, [f"{tick:g}" for tick in ticks])
    axes.set(xlabel=BETA, ylabel=LOCATION_VARIANCE)
    axes.label_outer()
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    return mesh


def _finished(figure: Figure, title: str) -> Figure:
    figure.set_layout_engine("constrained", wspace=0.05)
    figure.suptitle(title, x=0.01, ha="left")
    notes = [Patch(visible=False, label="± Monte Carlo standard error, where 0.005 or more")]
    if any(axes.patches for axes in figure.axes[:2]):
        notes.append(Patch(**_NOT_COMPUTED, label="Not computed"))
    figure.legend(handles=notes, loc="outside lower center", ncols=2)
    return figure
