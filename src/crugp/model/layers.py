"""The arrays that sites carry besides their places.

`LAYERS` declares each, and subsets and joins of sites follow it. What a user's file may supply,
before it becomes these arrays, is declared in `crugp.data.layers`.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from crugp.model.geometry import Array, Index

# Arrays by their name in `LAYERS`. One that is absent has its default at every site.
Layers = Mapping[str, Array]


class Layer(NamedTuple):
    """An array whose first axis runs over the sites."""

    default: float
    trailing: tuple[int, ...] = ()  # The default's further axes.
    is_pairwise: bool = False  # Its second axis runs over the sites too.


LAYERS = {
    "counts": Layer(1.0),  # How many stations a value is the mean of.
    "error_variance": Layer(0.0),  # Of each value's known, independent error.
    "error_covariance": Layer(0.0, is_pairwise=True),  # Of the errors that values share.
    "covariates": Layer(0.0, trailing=(0,)),  # A column for each; by default there are none.
    "row": Layer(-1),  # Each site's position among the sites that these were taken from.
}


def filled(layers: Layers, name: str, size: int) -> Array:
    """Return a layer, or its default for `size` sites if it is absent."""
    if name in layers:
        return layers[name]
    kind = LAYERS[name]
    return np.full((size, size) if kind.is_pairwise else (size, *kind.trailing), kind.default)


def take(layers: Layers, rows: Index | slice) -> Layers:
    """Return the layers of the sites in `rows`."""
    return {
        name: values[rows][:, rows] if LAYERS[name].is_pairwise else values[rows]
        for name, values in layers.items()
    }


def without(layers: Layers, *names: str) -> Layers:
    """Return the layers, less those named."""
    return {name: values for name, values in layers.items() if name not in names}


def join(first: Layers, size: int, second: Layers, other_size: int) -> Layers:
    """Return the layers of `size` sites followed by those of `other_size` others.

    A layer that only one side has gets its default on the other. A pairwise layer is zero
    between the two sides.
    """
    joined = {}
    for name in {**first, **second}:
        both = [filled(first, name, size), filled(second, name, other_size)]
        joined[name] = block_diag(*both) if LAYERS[name].is_pairwise else np.concatenate(both)
    return joined
