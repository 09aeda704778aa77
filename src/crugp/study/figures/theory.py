"""The figures of the paper's sections on kriging and on sampling."""

from pathlib import Path

import numpy as np
from matplotlib import colormaps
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
    drawings = c_and_k, kale_and_kile, one_more_observation, two_point_modes
    with journal_style():
        for name, draw in zip(THEORY_FIGURES, drawings, strict=True):
            save(draw(), folder / name)


def c_and_k() -> Figure:
    figure, distances = new_chart(2.6), np.linspace(0, 5, 201)
    shades = colormaps["viridis"]([0.3, 0.55, 0.8])
    panels = figure.subplots(1, 3, sharey=True)
    for index, (axes, beta) in enumerate(zip(panels, (0.1, 0.5, 2.0), strict=True)):
        axes.plot(distances, examples.k_by_distance(distances, beta, 0), color=INK, label="$c$")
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
    figure, line, rng = new_chart(2.7), np.linspace(-0.5, 5.5, 241), np.random.default_rng(0)
    paths, errors = figure.subplots(1, 2)
    for shade in colormaps["Blues"](np.linspace(0.4, 0.9, 4)):
        path = draw_field(gp.Sites.in_plane(line), gp.Parameters(1.0, 1.0, 0.0), rng)
        paths.plot(line, path, color=shade, linewidth=0.9)
    floor = np.full(len(ONE_SIDED), -2.8)
    paths.vlines([*ONE_SIDED, TARGET], -2.8, 2.6, color="0.85", linewidth=0.5, zorder=0)
    paths.plot(ONE_SIDED, floor, "o", color=INK, markersize=4.5, label="Observed")
    paths.plot(TARGET, floor[0], "o", color=INK, mfc="white", markersize=4.5, label="Predicted")
    paths.set(title=lettered(0, "Sample paths"), xlabel="$s$", ylabel="$x(s)$", ylim=(-3.1, 3.4))
    paths.legend(loc="upper center", ncols=2, borderaxespad=0)

    variances = np.linspace(0, 2**0.5, 120) ** 2
    kale, kile = np.transpose([kale_and_kile_mse(ONE_SIDED, variance) for variance in variances])
    errors.plot(variances, kile, **line_of("kile"))
    errors.plot(variances, kale, **line_of("kale"))
    errors.axhline(kale[0], color=MUTED, linewidth=0.7, linestyle=":", label="No location error")
    errors.set(title=lettered(1, "Error in predicting $x(5)$"), ylabel="MSE", xlim=(0, 2))
    errors.set_xlabel(f"Location variance {LOCATION_VARIANCE}")
    errors.legend(loc="upper left")
    return figure


def one_more_observation() -> Figure:
    figure, variance = new_chart(4.4), 0.04
    # Closest together beside the other observations, where the error has its poles.
    offsets = (1 - np.cos(np.linspace(0.015, np.pi - 0.015, 60))) / 2
    places = (np.arange(10)[:, None] + offsets).ravel()
    panels = figure.subplots(2, 2, sharex=True)
    for index, (axes, nugget) in enumerate(zip(panels.flat, (0, 0.01, 0.1, 1), strict=True)):
        kale, kile = np.transpose(
            [kale_and_kile_mse([*TWO_SIDED, place], variance, nugget) for place in places]
        )
        _, before = kale_and_kile_mse(TWO_SIDED, variance, nugget)
        axes.plot(places, kile, **line_of("kile") | {"linestyle": "-", "linewidth": 1.6})
        axes.plot(places, kale, **line_of("kale") | {"linewidth": 0.7, "zorder": 2.8})
        axes.axhline(
            before, color=INK, linewidth=0.7, linestyle=":", label="KILE before adding it", zorder=3
        )
        axes.set(
            title=lettered(index, f"{NUGGET} = {nugget:g}"), xlim=(-0.2, 10.2), xticks=range(11)
        )
        if nugget == 0:
            axes.set(yscale="log", ylim=(0.04, 1e3))
    figure.supylabel("MSE in predicting $x(5)$", fontsize="medium")
    for axes in panels[-1]:
        axes.set_xlabel("Place $s$ of the added observation")
    add_legend(figure)
    return figure


def two_point_modes() -> Figure:
    figure, cases = new_chart(2.8), ((2.0, 1e-4), (2.0, 1.0), (0.1, 1e-4))
    panels = figure.subplots(1, 3)
    for index, (axes, (variance, nugget)) in enumerate(zip(panels, cases, strict=True)):
        reach = 3.2 * variance**0.5
        shifts = np.linspace(-reach, reach, 301)
        density = examples.two_point_density(shifts, variance, nugget)
        levels = np.linspace(0, 1, 11)
        shading = axes.contourf(shifts, shifts, density.T / density.max(), levels, cmap="Blues")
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
