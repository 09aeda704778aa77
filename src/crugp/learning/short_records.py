"""How much less well places are predicted when their records are short.

One step of EM learns only as much of an anchor's departure as the share of the steps that saw it,
and its sd is less sure too. Short records also tend to come from remote places and poorer stations.
So within one year their errors are larger, for their claimed variance, than those of long records.
That matters because a year's scale is fitted where the year has values, and used where it has none.

An anchor that lacks the share u of a whole record is taken to have shown the background with an
error of variance c₀(0) u / (1 − u). Let ψ(a)ᵀ R ψ(b) be the covariance that the anchors' field
keeps, given all that was shown. Then a R is added to the departure, and b u to the nugget. Neither
changes the covariance with a whole record, so estimates from whole records stay as they were.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from crugp.covariance.learned.model import Learned
from crugp.learning.departures import ValueCovariance, with_added
from crugp.learning.excess import ClaimedErrors, Excess, fit_excess
from crugp.learning.folds import Folds
from crugp.learning.history import History
from crugp.model.geometry import Array

# A record counts as whole at this quantile of the anchors' lengths. What all anchors lack alike is
# in the years' scales already.
_WHOLE_QUANTILE = 0.9
# The whole record counts as so many errors in each year's change of scale, which steadies a year
# that has few.
_WHOLE_IN_CHANGE = 50.0


class Unshown(NamedTuple):
    """What the anchors' records have not shown."""

    shortfalls: Array  # u, at each anchor.
    root: Array  # A matrix B with a column for each anchor, such that R = BᵀB.

    @classmethod
    def of(cls, history: History, weights: Array, whitener: Array, variance: float) -> "Unshown":
        """Count steps by their `weights`. The `whitener` is c₀(G, G)^−½, and `variance` c₀(0)."""
        lengths = weights @ history.seen
        whole = max(float(np.quantile(lengths, _WHOLE_QUANTILE)), 1e-9)
        shortfalls = np.maximum(1 - lengths / whole, 0)
        # The field at whole records is known. At the rest, its precision and the errors' add up.
        is_short = shortfalls > 0
        of_short = whitener[is_short]
        if not is_short.any():
            return cls(shortfalls, root=of_short)
        of_errors = (1 / shortfalls[is_short] - 1) / variance
        factor = cholesky(of_short @ of_short.T + np.diag(of_errors), lower=True)
        return cls(shortfalls, root=solve_triangular(factor, of_short, lower=True))


def unit_excesses(
    folds: Folds, whitener: Array, variance: float, features: Array
) -> dict[int, ValueCovariance]:
    """Return, for each fold, what a = 1 adds `between` the values, and b = 1 `within` each.

    A fold is predicted from the others, in which a short record is shorter still, so its shortfalls
    are theirs. The values have these `features`, and the rest is as for `Unshown.of`.
    """
    excesses = {}
    for fold in np.unique(folds.fold_of_step).tolist():
        weights = folds.weights * (folds.fold_of_step != fold)
        shortfalls, root = Unshown.of(folds.history, weights, whitener, variance)
        # Only two amounts are fitted with it, so single precision serves.
        loadings = features.astype(np.float32) @ root.T.astype(np.float32)
        excesses[fold] = ValueCovariance(between=loadings @ loadings.T, within=shortfalls)
    return excesses


def allow_for_short_records(
    learned: Learned, history: History, unshown: Unshown, errors: ClaimedErrors
) -> tuple[Learned, ClaimedErrors]:
    """Fit a and b, and return the covariance that has them, with the errors as they are under it.

    The `errors` are those to which its eras were fitted, in steps of the `history`.
    """
    years = history.years[errors.steps]
    # Trials hide mostly long records, but real gaps lie mostly among short ones. So half of the
    # weight goes to the errors by how much they owe to short records.
    gains = errors.gains[0]
    weights = gains + gains.sum() / max(len(gains), 1)
    excess = fit_excess(errors, weights, groups=years)
    if not any(excess):
        return learned, errors

    changes = _changes_of_scale(learned, history, errors, excess)
    eras = learned.eras.copy()
    # The noise was part of the claimed variances, so it falls with the scale.
    eras[:, :2] *= changes[:, None]
    raised = replace(
        learned,
        departure=with_added(learned.departure, excess.variance * (unshown.root.T @ unshown.root)),
        nugget=learned.nugget + excess.nugget * unshown.shortfalls,
        eras=eras,
    )
    lowered = errors.allowing_for(excess)
    z = lowered.z / np.sqrt(changes[np.searchsorted(learned.years, years)])
    return raised, lowered._replace(z=z)


def _changes_of_scale(
    learned: Learned, history: History, errors: ClaimedErrors, excess: Excess
) -> Array:
    """Return a factor for each era's scale, so that the `excess` is not counted in it as well.

    It is the ratio by which the excess lowers the mean z² of the steps near that year.
    """
    steps = len(history.years)
    before = np.bincount(errors.steps, errors.squares, steps)
    after = np.bincount(errors.steps, errors.allowing_for(excess).squares, steps)
    usual_change = after.sum() / before.sum()
    nearness = history.nearness(learned.years)
    near_after = nearness @ after + _WHOLE_IN_CHANGE * usual_change
    near_before = nearness @ before + _WHOLE_IN_CHANGE
    return np.append(near_after / near_before, usual_change)
