"""The pattern of slow change everywhere, and its uncertainty, by kriging the places' slopes.

A slope is the pattern there plus a weighted sum of the weather, whose covariance is known from the
learned one and its persistence. `pattern_prior` says what the pattern is taken to be like.

But the slopes cannot show how places that were never seen differ from those that were, as the sea
does from the land. So the error has one more part, which no slope informs: a broad field, times
`_contrast_sizes` and `_unseen_shares`.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, cholesky, eigh, solve_triangular

from crugp.covariance.learned.model import Learned
from crugp.lasting.course import PlaceSlopes
from crugp.lasting.nodes import Surfaces, chords
from crugp.lasting.pattern import ChangePattern, relative_sd
from crugp.lasting.pattern_prior import (
    BROAD_RANGE,
    GUESS_DOUBT,
    FittedPrior,
    PriorPlaces,
    ToldSlopes,
    fit_prior,
    zonal_correlations,
)
from crugp.lasting.persistence import Persistence
from crugp.lasting.slope_noise import SlopeNoise
from crugp.model.geometry import Array
from crugp.model.kernels import Matern32

# The fields of the error that are kept for the year's mean, and for each of its two harmonics. Each
# costs time in every step, and the finer ones that are left out count as the fine part.
_ERROR_FIELDS = (96, 24, 24)
_FEWEST_SLOPES = 5
# How much unseen regions usually differ from the seen, as a share of the change that those share.
# It is from regions withheld from a regional model run and from ERSST; see docs/changes.md.
_USUAL_CONTRAST = 0.4
# A local change counts as at most so many times the shared one, which may be all but zero.
_MOST_AMPLIFIED = 3.0
# In judging how far a place was seen, a long record counts as a value with this share of noise.
_LONG_RECORD_NOISE = 0.02


class FittedPattern(NamedTuple):
    """A `pattern`, and whether its mean over the year was helped by a first guess."""

    pattern: ChangePattern
    is_guess_used: bool


def fit_pattern(
    slopes: PlaceSlopes,
    sd: Array,
    learned: Learned,
    persistence: Persistence,
    nodes: Array,
    first_guess: Array | None,
) -> FittedPattern:
    """Krige the pattern to the `nodes`, from the `slopes` at a record's anchors.

    `sd` is that of each value's weather, shaped (step, place). A `first_guess` is shaped
    (harmonic, node), in any units and of either sign.
    """
    points = slopes.record.sites.points
    variances = np.mean(learned.sd**2, axis=0)
    relative_variances = variances / np.median(variances)
    node_sd = relative_sd(learned, relative_variances, nodes)
    own_sd = relative_sd(learned, relative_variances, points)
    to_points = Surfaces(nodes, np.eye(len(nodes)))(points)
    noise = SlopeNoise(slopes, sd, learned, persistence)

    estimate = np.zeros((2, len(nodes), len(slopes.values)))
    errors: list[Array] = [np.empty((2, len(nodes), 0))] * len(slopes.values)
    fine_variance = 0.0
    is_guess_used = False
    for harmonic, values in enumerate(slopes.values):
        known = np.flatnonzero(np.isfinite(values))
        if len(known) < _FEWEST_SLOPES:
            continue
        places = PriorPlaces.unguessed(points, own_sd)
        everywhere = ToldSlopes(places, values, noise.covariance(harmonic), noise.remainder)
        told, unit = everywhere.take(known).normalised()
        guess = None if first_guess is None else first_guess[harmonic]
        prior = fit_prior(told, PriorPlaces.unguessed(nodes, node_sd), to_points[known], guess)
        kriged = _KrigedPattern(prior, to_points[known], learned.background.smooth_range)
        estimate[:, :, harmonic] = unit * kriged.mean
        fields, lost_variance = kriged.leading_errors(_ERROR_FIELDS[harmonic])
        errors[harmonic] = unit * fields
        if harmonic == 0:
            remainder = np.median(told.remainder.diagonal() / told.places.relative_sd**2)
            fine_variance = prior.variances.fine + lost_variance / remainder
            is_guess_used = bool(prior.nodes.guesses.any())
    pattern = ChangePattern(
        course=slopes.course,
        nodes=nodes,
        relative_variances=relative_variances,
        estimate=estimate,
        errors=np.concatenate(errors, axis=2),
        error_harmonics=np.repeat(np.arange(len(errors)), [each.shape[2] for each in errors]),
        fine_variance=float(fine_variance),
    )
    return FittedPattern(pattern, is_guess_used)


class _KrigedPattern:
    """One harmonic's A and B at the nodes, given its slopes.

    `to_places` interpolates from the nodes to the slopes' places, and `reach` is as for
    `_unseen_shares`.

    Attributes
    ----------
    mean
        Shaped (2, node).
    """

    def __init__(self, fitted_prior: FittedPrior, to_places: Array, reach: float) -> None:
        told, nodes, fitted = fitted_prior
        self._node_sd = nodes.relative_sd
        distances = chords(nodes.points, nodes.points)
        local = Matern32()(distances, 1 / fitted.local_range)
        of_guesses = GUESS_DOUBT**2 * nodes.guesses @ nodes.guesses.T
        zonal = fitted.zonal * zonal_correlations(nodes.points[:, 1], nodes.points)
        prior = block_diag(1 + zonal + of_guesses, 1 + fitted.local * local)
        prior_mean = np.append(nodes.guesses.sum(1), np.zeros(len(local)))

        design = np.hstack([to_places, told.places.relative_sd[:, None] * to_places])
        cross = design @ prior
        matrix = cross @ design.T + told.noise + fitted.fine * told.remainder
        root = cholesky(matrix + 1e-8 * np.eye(len(matrix)), lower=True)
        white = solve_triangular(root, cross, lower=True)
        white_residuals = solve_triangular(root, told.slopes - design @ prior_mean, lower=True)
        mean = prior_mean + white_residuals @ white
        self.mean = mean.reshape(2, -1)
        self._covariance = prior - white.T @ white

        plain, scaled = self.mean
        sizes = _contrast_sizes(design @ mean, told, plain + self._node_sd * scaled, self._node_sd)
        unseen = sizes * _unseen_shares(told, nodes.points, reach) / self._node_sd
        broad = Matern32()(distances, 1 / (BROAD_RANGE * distances.max()))
        self._covariance[len(local) :, len(local) :] += np.outer(unseen, unseen) * broad

    def leading_errors(self, count: int) -> tuple[Array, float]:
        """Return the largest fields of the error, as (2, node, field), and the variance left out.

        Sizes are judged in units of each place's sd. The variance is a mean over the nodes.
        """
        plain, scaled = np.hsplit(self._covariance, 2)
        with_standardised = plain / self._node_sd + scaled
        plain, scaled = np.vsplit(with_standardised, 2)
        standardised = plain / self._node_sd[:, None] + scaled
        size = len(standardised)
        variances, shapes = eigh(standardised, subset_by_index=(max(size - count, 0), size - 1))
        is_kept = variances > 1e-10 * variances.max()
        fields = with_standardised @ (shapes[:, is_kept] / np.sqrt(variances[is_kept]))
        lost = max(np.trace(standardised) - variances.sum(), 0) / size
        return fields.reshape(2, size, -1), lost


def _contrast_sizes(seen: Array, told: ToldSlopes, at_nodes: Array, node_sd: Array) -> Array:
    """Return the sd by which the pattern at each node may be off, if nothing like it was seen.

    A change that all places share may be damped or amplified there. Two things say by how much, and
    count equally: how the estimates at the `seen` places differ among themselves, up to the shared
    change; and `_USUAL_CONTRAST`. It is larger where the weather varies more, or where the
    estimate `at_nodes` is amplified already.
    """
    shared = abs(seen.mean()) + 1e-100
    contrast = np.hypot(min(seen.std(), shared), _USUAL_CONTRAST * shared) / 2**0.5
    by_weather = node_sd / np.mean(told.places.relative_sd**2) ** 0.5
    by_estimate = np.clip(np.abs(at_nodes) / shared, 1, _MOST_AMPLIFIED)
    return contrast * np.maximum(by_weather, by_estimate)


def _unseen_shares(told: ToldSlopes, nodes: Array, reach: float) -> Array:
    """Return how far each node is unseen, from zero to one.

    That is the kriging sd there of a field whose range is `reach`, which each place tells as well
    as its record is long.
    """
    points = told.places.points
    shortness = told.noise.diagonal() / told.remainder.diagonal()
    noise = _LONG_RECORD_NOISE * shortness / np.quantile(shortness, 0.1)
    root = cholesky(Matern32()(chords(points, points), 1 / reach) + np.diag(noise), lower=True)
    white = solve_triangular(root, Matern32()(chords(points, nodes), 1 / reach), lower=True)
    return np.sqrt(np.maximum(1 - np.sum(white**2, axis=0), 0))
