"""The figures of the paper's sections on kriging and on sampling."""

from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from crugp import gp
from crugp.output.figures.charts import add_legend, line_of, new_chart
from crugp.output.figures.style import INK, MUTED, journal_style, save
from crugp.study import examples
from crugp.study.design import THEORY_FIGURES
from crugp.study.examples import ONE_SIDED, TARGET, TWO_SIDED, kale_and_kile_mse
from crugp.study.figures.symbols import BETA, LOCATION_VARIANCE, NUGGET, lettered
from crugp.study.replicates import draw_field


def draw_theory(folder: Path) -> None:
    """Draw the four figures of the theory into `folder`, as PNG and PDF."""
    drawings = (c_and_k, kale_and_kile, one_more_observation, two_point_modes)
    with journal_style():
        for name, draw in zip(THEORY_FIGURES, drawings, strict=True):
            save(draw(), folder / name)


def c_and_k() -> Figure:
    """Draw the covariance c by distance, and the k that location error makes of it, for three β."""
    figure = new_chart(2.6)
    distances = np.linspace(0, 5, 201)
    shades = colormaps["viridis"]([0.3, 0.55, 0.8])
    panels = figure.subplots(1, 3, sharey=True)
    for index, beta in enumerate((0.1, 0.5, 2.0)):
        axes = panels[index]
        c = examples.k_by_distance(distances, beta, location_variance=0)
        axes.plot(distances, c, color=INK, label="$c$")
        axes.plot(0, 1, "o", color=INK, markersize=3.5, clip_on=False, zorder=4)
        for variance, shade in zip((0.1, 0.5, 1.0), shades, strict=True):
            k = examples.k_by_distance(distances, beta, variance)
            axes.plot(distances, k, color=shade, label=f"$k$, {LOCATION_VARIANCE} = {variance:g}")
            # An open circle: this is the limit at zero, where k itself jumps to 1.
            axes.plot(0, k[0], "o", color=shade, mfc="white", ms=3.5, clip_on=False, zorder=4)
        axes.set(title=lettered(index, f"{BETA} = {beta:g}"), xlim=(0, 5), ylim=(0, 1.04))
        axes.set_xlabel(r"Distance $\|s_1 - s_2\|$")
    panels[0].set_ylabel("Covariance")
    add_legend(figure)
    return figure


def kale_and_kile() -> Figure:
    """Draw the paper's example of extrapolating on a line, and the MSEs of KALE and KILE in it."""
    figure = new_chart(2.7)
    left, right = figure.subplots(1, 2)
    _draw_sample_paths(left)
    _draw_mse_by_location_variance(right)
    return figure


def _draw_sample_paths(axes: Axes) -> None:
    """Draw four fields on the line, above the places that are observed and predicted."""
    line = np.linspace(-0.5, 5.5, 241)
    parameters = gp.Parameters(tau2=1.0, beta=1.0, nugget=0.0)
    rng = np.random.default_rng(0)
    for shade in colormaps["Blues"](np.linspace(0.4, 0.9, 4)):
        path = draw_field(gp.Sites.in_plane(line), parameters, rng)
        axes.plot(line, path, color=shade, linewidth=0.9)
    floor = -2.8  # The places are marked at this height, below the paths.
    heights = np.full(len(ONE_SIDED), floor)
    axes.vlines([*ONE_SIDED, TARGET], floor, 2.6, color="0.85", linewidth=0.5, zorder=0)
    axes.plot(ONE_SIDED, heights, "o", color=INK, markersize=4.5, label="Observed")
    axes.plot(TARGET, floor, "o", color=INK, mfc="white", markersize=4.5, label="Predicted")
    axes.set(title=lettered(0, "Sample paths"), xlabel="$s$", ylabel="$x(s)$", ylim=(-3.1, 3.4))
    axes.legend(loc="upper center", ncols=2, borderaxespad=0)


def _draw_mse_by_location_variance(axes: Axes) -> None:
    """Draw the true MSEs of KALE and KILE at the target, as σ²ᵤ grows from 0 to 2."""
    # Even steps in σᵤ put more points near zero, where the curves change fastest.
    variances = np.linspace(0, 2**0.5, 120) ** 2
    kale, kile = np.transpose([kale_and_kile_mse(ONE_SIDED, variance) for variance in variances])
    axes.plot(variances, kile, **line_of("kile"))
    axes.plot(variances, kale, **line_of("kale"))
    axes.axhline(kale[0], color=MUTED, linewidth=0.7, linestyle=":", label="No location error")
    axes.set(title=lettered(1, "Error in predicting $x(5)$"), ylabel="MSE", xlim=(0, 2))
    axes.set_xlabel(f"Location variance {LOCATION_VARIANCE}")
    axes.legend(loc="upper left")


def one_more_observation() -> Figure:
    """Draw the true MSEs by the place of one added observation, for four nuggets.

    More data can make KILE worse. With no nugget, its MSE grows without bound as the added
    observation nears another.
    """
    figure = new_chart(4.4)
    variance = 0.04  # The paper's σ²ᵤ for this example.
    # The places tried are closest together beside the other observations, where the MSE soars.
    offsets = (1 - np.cos(np.linspace(0.015, np.pi - 0.015, 60))) / 2
    places = (np.arange(10)[:, None] + offsets).ravel()
    kile_style = line_of("kile") | {"linestyle": "-", "linewidth": 1.6}
    kale_style = line_of("kale") | {"linewidth": 0.7, "zorder": 2.8}
    panels = figure.subplots(2, 2, sharex=True)
    for index, nugget in enumerate((0, 0.01, 0.1, 1)):
        axes = panels.flat[index]
        errors = [kale_and_kile_mse([*TWO_SIDED, place], variance, nugget) for place in places]
        kale, kile = np.transpose(errors)
        _, before = kale_and_kile_mse(TWO_SIDED, variance, nugget)
        axes.plot(places, kile, **kile_style)
        axes.plot(places, kale, **kale_style)
        axes.axhline(
            before, color=INK, linewidth=0.7, linestyle=":", label="KILE before adding it", zorder=3
        )
        title = lettered(index, f"{NUGGET} = {nugget:g}")
        axes.set(title=title, xlim=(-0.2, 10.2), xticks=range(11))
        if nugget == 0:
            axes.set(yscale="log", ylim=(0.04, 1e3))
    figure.supylabel("MSE in predicting $x(5)$", fontsize="medium")
    for axes in panels[-1]:
        axes.set_xlabel("Place $s$ of the added observation")
    add_legend(figure)
    return figure


def two_point_modes() -> Figure:
    """Draw the posterior density of two displacements, for three pairs of σ²ᵤ and σ²ₓ.

    With a tiny nugget, unequal values cannot share a place. So the density vanishes along the line
    where the true places coincide, and that line can part it into two modes.
    """
    figure = new_chart(2.8)
    variances_and_nuggets = ((2.0, 1e-4), (2.0, 1.0), (0.1, 1e-4))
    levels = np.linspace(0, 1, 11)
    panels = figure.subplots(1, 3)
    for index, (variance, nugget) in enumerate(variances_and_nuggets):
        axes = panels[index]
        reach = 3.2 * variance**0.5
        shifts = np.linspace(-reach, reach, 301)
        density = examples.two_point_density(shifts, variance, nugget)
        shading = axes.contourf(shifts, shifts, density.T / density.max(), levels, cmap="Blues")
        # The recorded places are 1 apart, so the true ones coincide where u₂ = u₁ − 1.
        axes.axline((0, -1), slope=1, color=MUTED, linewidth=0.7, linestyle="--")
        title = f"{LOCATION_VARIANCE} = {variance:g},  {NUGGET} = {nugget:g}"
        axes.set(title=lettered(index, title), xlabel="$u_1$", aspect="equal")
        axes.set(xlim=(-reach, reach), ylim=(-reach, reach))
        axes.locator_params(nbins=5)
    panels[0].set_ylabel("$u_2$")
    panels[0].lines[0].set_label("The two true places coincide")
    figure.colorbar(
        shading, ax=panels, label="Density / its peak", shrink=0.75, aspect=16, pad=0.02
    )
    add_legend(figure)
    return figure
