"""How values and their layers combine in a mean, over steps and over places.

Each layer combines as its `Measure` says. Amounts are averaged. Station counts are averaged over
steps and added over places. Errors are taken as independent, so a mean with weights w of values
with errors σ has the error √(Σ w²σ²) / Σ w.
"""

from collections.abc import Iterable

import numpy as np

from crugp.data.layers import Measure, measure_of
from crugp.data.space.places import Floats, Indices

# `observed`, and any other layers and covariates, each shaped (step, place).
ValueLayers = dict[str, Floats]


def mean_over_steps(
    batches: Iterable[tuple[Indices, ValueLayers]], needed: Indices, size: int, names: Iterable[str]
) -> ValueLayers:
    """Average steps into groups, and return each of the `names` as (group, place).

    A batch holds the group of each of its steps, and those steps' layers at `size` places. A step
    counts at a place only where `observed` has a value. A place with fewer than `needed[group]`
    such steps is left missing.
    """
    steps_seen = np.zeros((len(needed), size))
    totals = {name: np.zeros_like(steps_seen) for name in names}
    errors = {name for name in totals if measure_of(name) is Measure.ERROR_SD}
    for groups, layers in batches:
        is_seen = ~np.isnan(layers["observed"])
        for row, group in enumerate(groups):
            steps_seen[group] += is_seen[row]
            for name, total in totals.items():
                term = layers[name][row] ** 2 if name in errors else layers[name][row]
                np.add(total[group], term, out=total[group], where=is_seen[row])
    steps_seen[steps_seen < needed[:, None]] = np.nan

    means = {}
    for name, total in totals.items():
        if name in errors:
            means[name] = np.sqrt(total) / steps_seen
        elif measure_of(name) is Measure.COUNT:
            means[name] = np.floor(total / steps_seen + 0.5)
        else:
            means[name] = total / steps_seen
    return means


def mean_over_places(layers: ValueLayers, cell: Indices, weights: Floats, size: int) -> ValueLayers:
    """Average places into `size` cells, and return each layer as (step, cell).

    `cell` and `weights` have one entry a place; a place whose cell is -1 is left out. The result
    always has `counts`: a place is one station unless the `layers` say otherwise.
    """
    observed = layers["observed"]
    steps, places = np.nonzero(~np.isnan(observed) & (cell >= 0))
    bins = steps * size + cell[places]
    weight = weights[places]

    def sum_in_cells(terms: Floats) -> Floats:
        sums = np.bincount(bins, terms, minlength=len(observed) * size)
        return np.asarray(sums, float).reshape(-1, size)

    weight_sum = sum_in_cells(weight)
    weight_sum = np.where(weight_sum > 0, weight_sum, np.nan)
    means = {}
    for name, layer in ({"counts": np.ones_like(observed)} | layers).items():
        values = layer[steps, places]
        if measure_of(name) is Measure.COUNT:
            means[name] = np.where(np.isnan(weight_sum), np.nan, sum_in_cells(values))
        elif measure_of(name) is Measure.ERROR_SD:
            means[name] = np.sqrt(sum_in_cells((weight * values) ** 2)) / weight_sum
        else:
            means[name] = sum_in_cells(weight * values) / weight_sum
    return means
