"""Posterior densities of the covariance parameters, with the kriging estimates marked."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter1d

from crugp.output.figures import labels
from crugp.output.figures.charts import add_legend, line_of, new_chart
from crugp.output.figures.results import Results, caveat

_BINS = 600
_SHOWN = 0.99  # the quantile at which a long right tail is cut off


def posterior(results: Results) -> Figure | None:
    samplers = [method for method in results.fits if method.startswith("hmc")]
    files = {name: results.open(f"{name}_posterior", group="posterior") for name in samplers}
    draws = {name: _at(file, results.step) for name, file in files.items() if file is not None}
    if not draws:
        return None
    estimates = {
        name: _at(fit, results.step) for name, fit in results.fits.items() if name not in samplers
    }
    fit = results.fits[samplers[0]]
    units = {name: labels.units_of(fit[name]) for name in labels.PARAMETERS}
    units["product"] = f"{units['tau2']} {units['beta']}".strip()
    # The data fix τ²β far better than either factor.
    titles = {**labels.PARAMETERS, "product": "Product τ²β"}

    figure = new_chart(4.8)
    figure.suptitle(labels.heading(results.observations, "Posterior densities", results.date))
    for axes, (name, title) in zip(figure.subplots(2, 2).flat, titles.items(), strict=True):
        for method, sample in draws.items():
            label = labels.METHODS[method] + caveat(results.fits[method], results.step)
            _draw_sample(axes, sample[name], line_of(method) | {"label": label})
        for method, estimate in estimates.items():
            for value in estimate[name]:
                label = f"{labels.METHODS[method]} estimate"
                axes.axvline(value, linewidth=1, **line_of(method) | {"label": label})
        axes.set(xlabel=labels.with_units(title, units[name]), ylabel="Density", yticks=[])
        axes.set(xlim=(max(axes.get_xlim()[0], 0), None), ylim=(0, None))
        if all(np.unique(sample[name]).size == 1 for sample in draws.values()):
            axes.set_title("Fixed", loc="right")
            axes.set_xlim(0, 2 * axes.dataLim.x1 or 1)
    add_legend(figure)
    return figure


def density(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A kernel density of positive draws, reflected at zero so that no mass leaks below it."""
    lower, upper, end = np.quantile(draws, [0.25, 0.75, _SHOWN])
    spread = min(draws.std(), (upper - lower) / 1.34) or draws.std()
    bandwidth = 1.06 * spread * draws.size**-0.2
    start, stop = max(draws.min() - 3 * bandwidth, 0), end + 2 * bandwidth
    # Bin well past the last point shown, where the filter's reflection would be false.
    counts, edges = np.histogram(draws, _BINS, range=(start, stop + 4 * bandwidth))
    width = edges[1] - edges[0]
    heights = gaussian_filter1d(counts / (draws.size * width), bandwidth / width, mode="reflect")
    x = edges[:-1] + width / 2
    return x[x <= stop], heights[x <= stop]


def _draw_sample(axes: Axes, draws: np.ndarray, line: dict[str, Any]) -> None:
    if not draws.size:
        return
    if np.ptp(draws) == 0:
        axes.axvline(draws[0], **line)
        return
    x, heights = density(draws)
    axes.plot(x, heights, **line)
    axes.fill_between(x, heights, color=line["color"], alpha=0.12, linewidth=0)


def _at(dataset: xr.Dataset, step: int) -> dict[str, np.ndarray]:
    """The finite draws, or the lone estimate, of each parameter at one step."""
    step_only = dataset[list(labels.PARAMETERS)].isel(time=step, missing_dims="ignore")
    values = {name: step_only[name].values.ravel() for name in labels.PARAMETERS}
    values["product"] = values["tau2"] * values["beta"]
    return {name: array[np.isfinite(array)] for name, array in values.items()}
