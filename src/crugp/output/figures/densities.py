"""Posterior densities of the covariance parameters, with the kriging estimates marked."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter1d

from crugp.output.figures import labels
from crugp.output.figures.charts import add_legend, line_of, new_chart
from crugp.output.figures.results import Results, caveat, leading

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
    fit = results.fits[leading(draws)]
    names = [name for name in labels.parameter_names(fit) if name in draws[leading(draws)]]
    if not any(np.unique(sample).size > 1 for each in draws.values() for sample in each.values()):
        return None  # Only the locations were sampled.
    titles = {name: labels.parameter_title(name, fit) for name in names}
    units = {name: labels.units_of(fit[name]) for name in names}
    if "product" in draws[leading(draws)]:
        # The data fix τ²β far better than either factor.
        titles["product"] = "Product τ²β" + ", kernel 1" * ("tau2_2" in names)
        units["product"] = f"{units['tau2']} {units['beta']}".strip()

    columns = 2 if len(titles) <= 4 else 3
    rows = -(-len(titles) // columns)
    figure = new_chart(0.8 + 2 * rows)
    figure.suptitle(labels.heading(results.observations, "Posterior densities", results.date))
    for number, (name, title) in enumerate(titles.items(), start=1):
        axes = figure.add_subplot(rows, columns, number)
        sampled, marked = (
            {m: v[name] for m, v in of.items() if name in v} for of in (draws, estimates)
        )
        if name == labels.ANGLE:
            near = np.concatenate(list(sampled.values()))
            for each in (sampled, marked):
                each.update({m: labels.unwrapped(values, near) for m, values in each.items()})
        is_signed = name == labels.ANGLE or any(np.any(v < 0) for v in (sampled | marked).values())
        floor = -np.inf if is_signed else float(name == "ratio")
        for method, sample in sampled.items():
            label = labels.METHODS[method] + caveat(results.fits[method], results.step)
            _draw_sample(axes, sample, floor, line_of(method) | {"label": label})
        for method, estimate in marked.items():
            for value in estimate:
                line = line_of(method)
                line["label"] += " estimate"
                axes.axvline(value, linewidth=1, **line)
        axes.set(xlabel=labels.with_units(title, units[name], 96 // columns), yticks=[])
        axes.xaxis.labelpad = 4 if columns == 2 else 11  # Below any power of ten.
        axes.set(xlim=(max(axes.get_xlim()[0], floor), None), ylabel="Density", ylim=(0, None))
        if all(np.unique(sample).size == 1 for sample in sampled.values()):
            axes.set_title("Fixed", loc="right")
            axes.set_xlim(*sorted([0, 2 * axes.dataLim.x1 or 1]))
    add_legend(figure)
    return figure


def density(draws: np.ndarray, floor: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """A kernel density of the draws, reflected at their `floor` so that no mass leaks below it."""
    lower, upper, end = np.quantile(draws, [0.25, 0.75, _SHOWN])
    spread = min(draws.std(), (upper - lower) / 1.34) or draws.std()
    bandwidth = 1.06 * spread * draws.size**-0.2
    start, stop = max(draws.min() - 3 * bandwidth, floor), end + 2 * bandwidth
    # Bin well past the last point shown, where the filter's reflection would be false.
    counts, edges = np.histogram(draws, _BINS, range=(start, stop + 4 * bandwidth))
    width = edges[1] - edges[0]
    heights = gaussian_filter1d(counts / (draws.size * width), bandwidth / width, mode="reflect")
    x = edges[:-1] + width / 2
    return x[x <= stop], heights[x <= stop]


def _draw_sample(axes: Axes, draws: np.ndarray, floor: float, line: dict[str, Any]) -> None:
    if not draws.size:
        return
    if np.ptp(draws) == 0:
        axes.axvline(draws[0], **line)
        return
    x, heights = density(draws, floor)
    axes.plot(x, heights, **line)
    axes.fill_between(x, heights, color=line["color"], alpha=0.12, linewidth=0)


def _at(dataset: xr.Dataset, step: int) -> dict[str, np.ndarray]:
    """The finite draws, or the lone estimate, of each parameter at one step."""
    names = labels.parameter_names(dataset) or [str(n) for n in dataset if n != "displacement"]
    step_only = dataset[names].isel(time=step, missing_dims="ignore")
    values = {name: step_only[name].values.ravel() for name in names}
    if {"tau2", "beta"} <= set(values):
        values["product"] = values["tau2"] * values["beta"]
    return {name: array[np.isfinite(array)] for name, array in values.items()}
