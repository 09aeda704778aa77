"""What sites carry besides their place. `LAYERS` declares each kind, and all else follows it."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from crugp.model.geometry import Array, Index

Layers = Mapping[str, Array]


class Layer(NamedTuple):
    """An array whose first axis runs over the sites."""

    default: float
    trailing: tuple[int, ...] = ()  # The default's further axes.
    is_pairwise: bool = False  # Its second axis runs over the sites too.


LAYERS = {
    "counts": Layer(1.0),  # How many stations a value is the mean of.
    "error_variance": Layer(0.0),
    "error_covariance": Layer(0.0, is_pairwise=True),
    "covariates": Layer(0.0, trailing=(0,)),
    "row": Layer(-1),  # In the sites' parent.
}


def filled(layers: Layers, name: str, size: int) -> Array:
    """A layer, or its default."""
    if name in layers:
        return layers[name]
    kind = LAYERS[name]
    return np.full((size, size) if kind.is_pairwise else (size, *kind.trailing), kind.default)


def take(layers: Layers, rows: Index | slice) -> Layers:
    return {
        name: values[rows][:, rows] if LAYERS[name].is_pairwise else values[rows]
        for name, values in layers.items()
    }


def without(layers: Layers, *names: str) -> Layers:
    return {name: values for name, values in layers.items() if name not in names}


def join(first: Layers, size: int, second: Layers, other_size: int) -> Layers:
    joined = {}
    for name in {**first, **second}:
        both = filled(first, name, size), filled(second, name, other_size)
        joined[name] = block_diag(*both) if LAYERS[name].is_pairwise else np.concatenate(both)
    return joined
