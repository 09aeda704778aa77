"""Choose a cell's sampler, and run it until its checks pass."""

import numpy as np

from crugp.model.geometry import Array
from crugp.study.design import Combination, Effort
from crugp.study.known.field_chains import FieldChains
from crugp.study.known.place_chains import PlaceChains
from crugp.study.known.target_draws import Checks, TargetDraws

# Chains that fail their checks grow by this share of their length. Smaller steps waste fewer draws,
# but repeat the checks more often, which makes it easier to pass by luck.
_GROWTH = 0.3
# Up to this β the field is smooth enough for a few eigenfunctions. At the study's larger values it
# is rough enough to leave each place free to move.
_SMOOTH_UP_TO = 0.1


def sampler_for(cell: Combination) -> type[FieldChains | PlaceChains]:
    """Return the sampler that mixes for a combination: of the field if smooth, else of places."""
    return FieldChains if cell.beta <= _SMOOTH_UP_TO else PlaceChains


def sample_targets(
    cell: Combination,
    points: Array,
    values: Array,
    targets: Array,
    effort: Effort,
    rng: np.random.Generator,
) -> tuple[TargetDraws, Checks]:
    """Sample the field at `targets`, given `values` recorded at `points`, and check the draws.

    The chains grow until their checks pass, or until they are `effort.stretch` times as long.
    """
    sampler = sampler_for(cell)
    chains = sampler(cell, points, values, targets, effort.chains, rng)
    chains.warm_up(effort.warmup)
    draws = chains.sample(effort.draws)
    checks = draws.check()
    longest = effort.draws * effort.stretch
    while not checks.passed and draws.length < longest:
        more = min(round(_GROWTH * draws.length), longest - draws.length)
        draws = draws.followed_by(chains.sample(more))
        checks = draws.check()
    return draws, checks
