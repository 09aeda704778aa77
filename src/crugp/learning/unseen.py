"""How much less well places are predicted when nothing was learned from them.

Cross-validation over years hides values at places whose sd, nugget and departure were learned from
their other years. Most gaps are not so lucky. So here places are left out of learning altogether:
scattered ones, and whole regions. All that was learned at them is replaced by what the other
anchors imply, as it is at any place that is no anchor, and their values are then predicted.

Any variance that their errors have beyond what is claimed is fitted as

    κ s(a)² [γ r(a) + δ],

where r(a) is the part of the background's variance that the other anchors leave unexplained. So γ
tells most in wide gaps, and δ next to other places. `Unseen` holds both.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, cholesky, lapack

from crugp.covariance.learned.model import QUANTUM, SAME_PLACE, Learned, Unseen
from crugp.inference.linalg import mirrored
from crugp.learning.departures import Anchoring, ValueCovariance, with_added
from crugp.learning.excess import ClaimedErrors, Excess, fit_excess
from crugp.learning.history import History
from crugp.learning.trials import FREE_LEVEL, seasons_to_try
from crugp.model.geometry import Array, Index, norm
from crugp.model.sites import Sites

# The sets of places that are left out, half of them scattered and half of them regions. Places
# differ more than years do, so there are many sets, and few steps of each.
_SETS = 40
_STEPS_A_SET = 5
# The most anchors that predict a set, and the most of it that are scored. They bound the cost.
_MOST_SHOWN = 200
_MOST_SCORED = 80
# The share of the anchors in an area that a scattered set takes. It leaves most their neighbours.
_SCATTERED_SHARE = 0.2
# The least and the most of all the anchors that a region takes, so that gaps of many widths count.
_REGION_SHARES = (0.1, 0.6)
# The sd of the log of a random factor on each distance. It frays a region's edge.
_FRAYING = 0.3


class UnseenErrors(NamedTuple):
    """Errors at places that were left out, and the weight of each in fitting their excess."""

    errors: ClaimedErrors
    weights: Array


class _ErrorsOfStep(NamedTuple):
    """One step's errors at the anchors in `rows`. Variances are over κ s²."""

    z: Array
    claimed: Array  # The variance of each under the covariance as it was learned.
    unexplained: Array  # r
    rows: Index
    steps: Index


_NO_ERRORS = _ErrorsOfStep._make(np.empty((len(_ErrorsOfStep._fields), 0), int))


class _LeftOutPlaces(NamedTuple):
    """Some anchors that are left out of learning, as rows of the anchors."""

    hidden: Index  # All of them. The first `scored` are predicted.
    scored: int
    shown: Index  # The other anchors that predict those.


class _Interpolation:
    """Simple kriging of some `columns`, shaped (anchor, column), with any anchors left out.

    Their covariance has this lower Cholesky `factor`. With P its inverse, the errors at the anchors
    H that are left out are (P_HH)⁻¹ (P y)_H, and have the covariance (P_HH)⁻¹ (Dubrule, 1983).
    """

    def __init__(self, factor: Array, columns: Array) -> None:
        self.columns = columns
        lower_inverse, _ = lapack.dpotri(factor, lower=True)
        self.precision = mirrored(lower_inverse)
        self.solved = self.precision @ columns

    def at(self, places: _LeftOutPlaces) -> tuple[Array, Array]:
        """Return the estimates at the scored places, as (place, column), and their variances."""
        hidden, scored, _ = places
        factor = cho_factor(self.precision[np.ix_(hidden, hidden)], check_finite=False)
        covariances = cho_solve(factor, np.eye(len(hidden), scored), check_finite=False).T
        errors = covariances @ self.solved[hidden]
        return self.columns[hidden[:scored]] - errors, covariances.diagonal()


def allow_for_unseen(
    learned: Learned, history: History, anchoring: Anchoring
) -> tuple[Learned, UnseenErrors]:
    """Fit γ and δ, and return the covariance that has them, with the errors as they are under it.

    The arguments are those of `errors_at_unseen_places`.
    """
    errors, weights = errors_at_unseen_places(learned, history, anchoring)
    excess = fit_excess(errors, weights)
    raised = with_unseen(learned, excess, history.sites)
    return raised, UnseenErrors(errors.allowing_for(excess), weights)


def errors_at_unseen_places(
    learned: Learned, history: History, anchoring: Anchoring
) -> UnseenErrors:
    """Predict anchors as if nothing had been learned at them, in steps of the `history`.

    That is the record at the anchors, without its drift and in the data's units. No years need be
    left out: the places that predict are learned from in the years that are mapped, too.

    Every place weighs the same however long its record is, since a place that was never seen may be
    like any of them. An error also weighs as its variance, so wide gaps count most.
    """
    guesser = _Guesser(learned, history, anchoring)
    rng = np.random.default_rng(0)
    seasons = seasons_to_try(len(learned.months))
    found = [_NO_ERRORS]
    for season in seasons:
        steps = np.flatnonzero(history.months == learned.months[season])
        for places in _sets_of_places(history.sites.embedded, _SETS // len(seasons), rng):
            guessed = guesser.without(places, season)
            for step in rng.permutation(steps)[:_STEPS_A_SET]:
                found.append(guessed.errors(learned, history, step))

    z, claimed, unexplained, rows, steps = (
        np.hstack(column) for column in zip(*found, strict=True)
    )
    gains = np.array([unexplained / claimed, 1 / claimed])
    lengths = history.seen.sum(0)
    return UnseenErrors(ClaimedErrors(z, gains, steps, rows), weights=claimed / lengths[rows])


class _GuessedCovariance(NamedTuple):
    """One season's covariance at some `rows` of the anchors, and guessed at all but those `shown`.

    The variances are over κ s². `within` is the background's, and `unexplained` is r.
    """

    rows: Index
    shown: int
    sd: Array
    between: Array
    within: Array
    nugget: Array
    unexplained: Array

    def errors(self, learned: Learned, history: History, step: int) -> _ErrorsOfStep:
        """Krige one step's values at the guessed places from those at the others."""
        values = history.values[step, self.rows]
        seen = np.flatnonzero(np.isfinite(values))
        shown = seen[seen < self.shown]
        scored = seen[seen >= self.shown]
        if len(shown) < 2:
            return _NO_ERRORS

        era = learned.era(history.years[step])
        sd = era.scale**0.5 * self.sd
        share = history.station_share[step, self.rows]
        noise = (era.noise * share + history.error_variance[step, self.rows]) / sd**2
        level = np.median(sd) / sd
        matrix = self.between + FREE_LEVEL * np.outer(level, level)
        own = (self.within + self.nugget) * share + noise
        matrix.flat[:: len(matrix) + 1] += own

        cross = matrix[np.ix_(shown, scored)]
        factor = cho_factor(matrix[np.ix_(shown, shown)], check_finite=False)
        weights = cho_solve(factor, cross, check_finite=False)
        standardised = values / sd
        errors = standardised[shown] @ weights - standardised[scored]
        explained = (weights * cross).sum(0)
        # The guess is a valid covariance only nearly, and no value's own noise can be explained.
        claimed = np.maximum(matrix.diagonal()[scored] - explained, own[scored])
        return _ErrorsOfStep(
            z=errors / np.sqrt(claimed),
            claimed=claimed,
            unexplained=self.unexplained[scored],
            rows=self.rows[scored],
            steps=np.full(len(scored), step),
        )


class _Guesser:
    """Gives anchors the covariance that they would have as places between the other anchors."""

    def __init__(self, learned: Learned, history: History, anchoring: Anchoring) -> None:
        self.learned = learned
        self.stationary = ValueCovariance.stationary(history, learned.background, nugget=0.0)
        self.features = anchoring.features
        # The departure reaches a place by the same regression that took it to the field.
        explained = self.features @ self.features.T + np.diag(anchoring.ridge)
        self.of_features = _Interpolation(cholesky(explained, lower=True), self.features)
        # Shaped (variance or nugget, season, anchor).
        logs = np.log(np.stack([learned.sd**2, learned.nugget]))
        self.levels = logs.mean(2, keepdims=True)
        self.of_logs = _Interpolation(learned.surface.factor, np.vstack(logs - self.levels).T)

    def without(self, places: _LeftOutPlaces, season: int) -> _GuessedCovariance:
        """Return one season's covariance at the places shown, and then at those that are scored."""
        learned = self.learned
        shown = places.shown
        rows = np.append(shown, places.hidden[: places.scored])

        logs, log_variances = self.of_logs.at(places)
        medians = np.exp(self.levels + logs.T.reshape(2, -1, places.scored))
        variance, nugget = medians[:, season]
        sd = np.sqrt(variance * np.exp(log_variances / 2))

        guessed_features, _ = self.of_features.at(places)
        features = np.vstack([self.features[shown], guessed_features])
        background = self.stationary.between[np.ix_(rows, rows)]
        departure = QUANTUM * (features @ learned.departure[season].astype(float) @ features.T)
        return _GuessedCovariance(
            rows=rows,
            shown=len(shown),
            sd=np.append(learned.sd[season, shown], sd),
            between=background + departure,
            within=self.stationary.within[rows],
            nugget=np.append(learned.nugget[season, shown], nugget),
            unexplained=np.maximum(background.diagonal() - np.vecdot(features, features), 0),
        )


def _sets_of_places(
    embedded: Array, count: int, rng: np.random.Generator
) -> Iterator[_LeftOutPlaces]:
    """Draw so many sets of anchors round random centres: scattered ones and regions in turn."""
    size = len(embedded)
    for number in range(count):
        remoteness = norm(embedded - rng.choice(embedded)) * rng.lognormal(0, _FRAYING, size)
        order = np.argsort(remoteness)
        if number % 2:
            hidden_count = round(rng.uniform(*_REGION_SHARES) * size)
        else:
            order = rng.permutation(order[: round(_MOST_SHOWN / (1 - _SCATTERED_SHARE))])
            hidden_count = round(_SCATTERED_SHARE * len(order))
        hidden_count = max(hidden_count, 1)
        yield _LeftOutPlaces(
            hidden=rng.permutation(order[:hidden_count]),
            scored=min(hidden_count, _MOST_SCORED),
            shown=order[hidden_count:][:_MOST_SHOWN],
        )


def with_unseen(learned: Learned, excess: Excess, anchors: Sites) -> Learned:
    """Give a covariance the `excess` of places that it has not seen, as its γ and δ.

    The whole background is raised by γ, and γ is taken back from the departure's diagonal. What is
    left is γ (c₀(a, b) − ψ(a)ᵀψ(b)): the background's covariance once the anchors are known.
    """
    reach = max(float(np.median(anchors.law.radius(anchors.spread))), SAME_PLACE)
    return replace(
        learned,
        departure=with_added(learned.departure, -excess.variance * np.eye(len(anchors))),
        unseen=Unseen(excess.variance, excess.nugget, reach),
    )
