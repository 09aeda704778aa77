"""KALE: the best linear prediction under location error. With exact sites it is KILE.

It is universal kriging with covariances that are averaged over the location errors. `patch` has
the equations, and `intervals` the exact intervals.
"""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from crugp.inference.intervals import exact_half_width
from crugp.inference.mixtures import Prediction, normal_half_width
from crugp.inference.patch import Patch
from crugp.inference.solved import Solved
from crugp.inference.threaded import in_threads
from crugp.model.geometry import Array, Index
from crugp.model.sites import Sites
from crugp.progress import progress


class _PatchSummary(NamedTuple):
    """What a prediction needs of one patch, so that its matrices can be freed."""

    where: Index
    estimate: Array
    sd: Array
    half_width: Array
    prior_variance: Array


class Kriging(Solved):
    """KALE at given parameters, which is KILE if the sites are exact.

    Parameters
    ----------
    model
        The covariance, the mean and the solver.
    data
        The observations.
    parameters
        A value for each of the model's: from a fit, as `Parameters`, or as a dict.

    Examples
    --------
    >>> from crugp import gp
    >>> data = gp.Observations(gp.Sites.in_plane([0.0, 1.0], variance=0.01), [1.0, 3.0])
    >>> gp.Kriging(gp.Model(), data, gp.Parameters(1.0, 0.5, 0.1)).predict([0.5]).estimate.round(6)
    array([2.])
    """

    def predict(
        self,
        targets: Sites | ArrayLike,
        level: float = 0.95,
        *,
        latent: bool = False,
        intervals: Literal["exact", "normal"] = "exact",
        seed: int = 0,
    ) -> Prediction:
        """Predict the field.

        Parameters
        ----------
        targets
            Rows of exact coordinates, or `Sites`, which may be cells and may have covariates.
        level
            The intervals' coverage.
        latent
            Predict the field itself, and not a new reading with its nugget.
        intervals
            `exact` inverts the paper's mixture over the location errors; `normal` uses `sd`.
        seed
            Of the draws behind exact intervals.

        Returns
        -------
        Prediction
            The `estimate`, `sd`, `lower`, `upper` and `constraint` at each target.
        """
        places = self.data.sites.targets(targets)

        def summarise(patch: Patch) -> _PatchSummary:
            """Krige one patch's targets, and find their intervals."""
            nugget = np.zeros(len(patch.targets)) if latent else patch.nugget
            sd = np.sqrt(patch.variance + nugget)
            if intervals == "exact" and not patch.sites.is_exact:
                half_width = exact_half_width(patch, nugget, level, seed)
            else:
                half_width = normal_half_width(sd, level)
            return _PatchSummary(patch.where, patch.estimate, sd, half_width, patch.prior + nugget)

        def summarise_tile(tile: Index) -> list[_PatchSummary]:
            return [summarise(patch) for patch in self._patches_in(places, tile)]

        estimate, sd, half_width, prior_variance = np.empty((4, len(places)))
        with progress(None, "predict", len(places)) as bar:
            for summaries in in_threads(summarise_tile, self.factor.tiles(places)):
                for found in summaries:
                    estimate[found.where] = found.estimate
                    sd[found.where] = found.sd
                    half_width[found.where] = found.half_width
                    prior_variance[found.where] = found.prior_variance
                    bar.update(len(found.where))
        return Prediction(
            estimate=estimate,
            sd=sd,
            lower=estimate - half_width,
            upper=estimate + half_width,
            constraint=np.maximum(1 - sd**2 / prior_variance, 0),
        )

    def moments(self, targets: Sites) -> tuple[Array, Array]:
        """Return the estimate of the latent field at the `targets`, and its mean squared error."""
        estimate, variance = np.empty((2, len(targets)))
        for patch in self.patches(targets):
            estimate[patch.where] = patch.estimate
            variance[patch.where] = patch.variance
        return estimate, variance

    def patches(self, targets: Sites) -> Iterator[Patch]:
        """Yield groups of the `targets`, each with the observations that predict it."""
        for tile in self.factor.tiles(targets):
            yield from self._patches_in(targets, tile)

    def _patches_in(self, targets: Sites, tile: Index) -> Iterator[Patch]:
        """Yield the patches of one of the factor's tiles."""
        for group in self.factor.groups(targets, tile):
            local = self.factor.neighbourhood(group.rows, group.is_close)
            # A copy of all the targets would lose what they have cached.
            is_whole = local is self.factor and len(group.where) == len(targets)
            own_targets = targets if is_whole else targets[group.where]
            yield Patch(self, own_targets, where=group.where, rows=group.rows, local=local)
