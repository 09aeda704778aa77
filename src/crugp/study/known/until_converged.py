"""Choose a cell's sampler, and run it until its checks pass."""

import numpy as np

from crugp.model.geometry import Array
from crugp.study.design import Combination, Effort
from crugp.study.known.field_chains import FieldChains
from crugp.study.known.place_chains import PlaceChains
from crugp.study.known.target_draws import Checks, TargetDraws

_GROWTH = 0.3


def sampler_for(cell: Combination) -> type[FieldChains | PlaceChains]:
    """A smooth field needs few eigenfunctions, and a rough one leaves each place free to move."""
    return FieldChains if cell.beta <= 0.1 else PlaceChains


def sample_targets(
    cell: Combination,
    points: Array,
    values: Array,
    targets: Array,
    effort: Effort,
    rng: np.random.Generator,
) -> tuple[TargetDraws, Checks]:
    chains = sampler_for(cell)(cell, points, values, targets, effort.chains, rng)
    chains.warm_up(effort.warmup)
    draws, most = chains.sample(effort.draws), effort.draws * effort.stretch
    while not (checks := draws.check()).passed and draws.length < most:
        more = min(round(_GROWTH * draws.length), most - draws.length)
        draws = draws.followed_by(chains.sample(more))
    return draws, checks
