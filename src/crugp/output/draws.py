"""HMC's draws in the layout that ArviZ opens."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from crugp.inference.hmc.posterior import Chain

_STATISTICS = {
    "diverging": "diverging",
    "n_steps": "n_steps",
    "energy": "energy",
    "lp": "log_density",
}


def posterior_tree(
    steps: Sequence[bool],
    chains_at: Callable[[int], Sequence[Chain]],
    units: dict[str, str],
    attributes: dict[str, Any],
    observations: xr.Dataset,
) -> xr.DataTree:
    """The draws of the parameters named in `units`, missing at the `steps` that are false.

    They are missing too past the end of chains that are shorter than another step's.
    A single field has no time dimension, and also keeps its displacements.
    """
    kept: dict[str, dict[int, np.ndarray]] = {}
    for index in np.flatnonzero(steps).tolist():
        chains = chains_at(index)
        found = {
            name: np.array([c.parameters[:, k] for c in chains]) for k, name in enumerate(units)
        }
        found |= {
            name: np.array([getattr(c, field) for c in chains])
            for name, field in _STATISTICS.items()
        }
        for name, values in found.items():
            kept.setdefault(name, {})[index] = values
    draws = {name: _padded(by_step, len(steps)) for name, by_step in kept.items()}
    dims = ("chain", "draw", "time")
    coords: dict[str, Any] = {
        dim: np.arange(n, dtype=np.int32)
        for dim, n in zip(dims[:2], draws["lp"].shape, strict=False)
    }
    posterior = xr.Dataset(
        {name: (dims, draws[name], {"units": unit}) for name, unit in units.items()}, coords
    )
    statistics = xr.Dataset({name: (dims, draws[name]) for name in _STATISTICS}, coords)
    groups = {"posterior": posterior, "sample_stats": statistics}
    if len(steps) > 1:
        time = {name: observations[name].variable.copy() for name in ("time", "year", "month")}
        time["time"].attrs.pop("bounds", None)
        groups = {name: group.assign_coords(time).drop_encoding() for name, group in groups.items()}
    else:
        groups = {name: group.squeeze("time") for name, group in groups.items()}
        if chains[0].every == 1 and chains[0].z.size:
            meaning = {"long_name": "displacement east and north, as a standard normal a priori"}
            z = np.array([chain.z for chain in chains])
            groups["posterior"]["displacement"] = ("chain", "draw", "station", "axis"), z, meaning
    groups["posterior"].attrs = attributes
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes)} | groups)


def _padded(by_step: dict[int, np.ndarray], steps: int) -> np.ndarray:
    """Shaped (chain, draw, time)."""
    longest = max(by_step.values(), key=lambda values: values.shape[1])
    padded = np.full(
        (*longest.shape, steps), np.nan if longest.dtype.kind == "f" else 0, longest.dtype
    )
    for index, values in by_step.items():
        padded[:, : values.shape[1], index] = values
    return padded
