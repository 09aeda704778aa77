"""HMC's draws in the layout that ArviZ opens."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from crugp.inference.hmc.posterior import Chain

# ArviZ's name for each of the sampler's statistics, and the field of a chain that holds it.
_STATISTICS = {
    "diverging": "diverging",
    "n_steps": "n_steps",
    "energy": "energy",
    "lp": "log_density",
}
_DIMS = ("chain", "draw", "time")


def posterior_tree(
    steps: Sequence[bool],
    chains_at: Callable[[int], Sequence[Chain]],
    units: dict[str, str],
    attributes: dict[str, Any],
    observations: xr.Dataset,
) -> xr.DataTree:
    """Return the groups `posterior` and `sample_stats`, shaped (chain, draw, time).

    `steps` says of each step whether it was sampled, and `chains_at` loads the chains of one that
    was. `units` names the parameters, in the order of the chains' columns. Draws are missing at
    the other steps, and past the end of chains that are shorter than another step's.

    A single field has no time dimension, and also keeps its displacements.
    """
    by_step: dict[str, dict[int, np.ndarray]] = defaultdict(dict)
    for step in np.flatnonzero(steps).tolist():
        chains = chains_at(step)
        for column, name in enumerate(units):
            by_step[name][step] = np.array([chain.parameters[:, column] for chain in chains])
        for name, field in _STATISTICS.items():
            by_step[name][step] = np.array([getattr(chain, field) for chain in chains])
    draws = {name: _padded(arrays, len(steps)) for name, arrays in by_step.items()}

    chain_count, draw_count, _ = draws["lp"].shape
    coords = {
        "chain": np.arange(chain_count, dtype=np.int32),
        "draw": np.arange(draw_count, dtype=np.int32),
    }
    parameters = {name: (_DIMS, draws[name], {"units": unit}) for name, unit in units.items()}
    statistics = {name: (_DIMS, draws[name]) for name in _STATISTICS}
    groups = {
        "posterior": xr.Dataset(parameters, coords),
        "sample_stats": xr.Dataset(statistics, coords),
    }
    if len(steps) > 1:
        time = {name: observations[name].variable.copy() for name in ("time", "year", "month")}
        time["time"].attrs.pop("bounds", None)
        groups = {name: group.assign_coords(time).drop_encoding() for name, group in groups.items()}
    else:
        groups = {name: group.squeeze("time") for name, group in groups.items()}
        has_every_displacement = chains[0].every == 1 and chains[0].z.size > 0
        if has_every_displacement:
            meaning = {"long_name": "displacement east and north, as a standard normal a priori"}
            z = np.array([chain.z for chain in chains])
            groups["posterior"]["displacement"] = ("chain", "draw", "station", "axis"), z, meaning
    groups["posterior"].attrs = attributes
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes)} | groups)


def _padded(by_step: dict[int, np.ndarray], steps: int) -> np.ndarray:
    """Stack arrays shaped (chain, draw) into one shaped (chain, draw, time).

    What a step lacks is NaN, or 0 in an array of whole numbers or flags.
    """
    longest = max(by_step.values(), key=lambda values: values.shape[1])
    missing = np.nan if longest.dtype.kind == "f" else 0
    padded = np.full((*longest.shape, steps), missing, longest.dtype)
    for step, values in by_step.items():
        padded[:, : values.shape[1], step] = values
    return padded
