"""How values and their companions combine, over steps and over places.

Errors are taken as independent, so the error of a mean shrinks. Location variances and
covariates are averaged. Station counts are averaged over steps and added over places.
"""

from collections.abc import Iterable

import numpy as np

from crugp.data.space.places import Floats, Indices

# `observed`, and any companions and covariates, as (step, place).
ValueLayers = dict[str, Floats]


def mean_over_steps(
    batches: Iterable[tuple[Indices, ValueLayers]], needed: Indices, size: int, names: Iterable[str]
) -> ValueLayers:
    """Average steps into groups. Each batch gives the group of each of its steps.

    A place with fewer than `needed[group]` values is left missing.
    """
    number = np.zeros((len(needed), size))
    totals = {name: np.zeros_like(number) for name in names}
    for groups, layers in batches:
        seen = ~np.isnan(layers["observed"])
        for row, group in enumerate(groups):
            number[group] += seen[row]
            for name, total in totals.items():
                term = layers[name][row] ** 2 if name == "observation_error" else layers[name][row]
                np.add(total[group], term, out=total[group], where=seen[row])
    number[number < needed[:, None]] = np.nan
    means = {
        name: (np.sqrt(total) if name == "observation_error" else total) / number
        for name, total in totals.items()
    }
    if "counts" in means:
        means["counts"] = np.floor(means["counts"] + 0.5)
    return means


def mean_over_places(layers: ValueLayers, cell: Indices, weights: Floats, size: int) -> ValueLayers:
    """Average places into `size` cells, and count them. A place whose cell is -1 is left out."""
    observed = layers["observed"]
    rows, places = np.nonzero(~np.isnan(observed) & (cell >= 0))
    bins, weight = rows * size + cell[places], weights[places]

    def total(terms: Floats) -> Floats:
        return np.asarray(np.bincount(bins, terms, len(observed) * size), float).reshape(-1, size)

    weight_sum = total(weight)
    weight_sum = np.where(weight_sum > 0, weight_sum, np.nan)
    means = {}
    for name, layer in ({"counts": np.ones_like(observed)} | layers).items():
        values = layer[rows, places]
        if name == "counts":
            means[name] = np.where(np.isnan(weight_sum), np.nan, total(values))
        elif name == "observation_error":
            means[name] = np.sqrt(total((weight * values) ** 2)) / weight_sum
        else:
            means[name] = total(weight * values) / weight_sum
    return means
