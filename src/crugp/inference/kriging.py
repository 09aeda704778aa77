"""KALE: the best linear prediction under location error. With exact sites it is KILE."""

from collections.abc import Callable, Iterator
from itertools import chain
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from crugp.inference.intervals import exact_half_width
from crugp.inference.mixtures import Prediction, normal_half_width
from crugp.inference.patch import Patch, Solved
from crugp.inference.threaded import in_threads
from crugp.model.geometry import Array, Index
from crugp.model.sites import Sites
from crugp.progress import progress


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

        def summarise(patch: Patch) -> Array:
            nugget = patch.nugget * (not latent)
            sd = np.sqrt(patch.variance + nugget)
            if intervals == "exact" and not patch.sites.is_exact:
                half = exact_half_width(patch, nugget, level, seed)
            else:
                half = normal_half_width(sd, level)
            return np.array([patch.estimate, sd, half, patch.prior + nugget])

        found = np.empty((4, len(places)))
        with progress(None, "predict", len(places)) as bar:
            for where, summary in self._each_patch(summarise, places):
                found[:, where] = summary
                bar.update(len(where))
        estimate, sd, half, prior = found
        constraint = np.maximum(1 - sd**2 / prior, 0)
        return Prediction(estimate, sd, estimate - half, estimate + half, constraint)

    def moments(self, targets: Sites) -> tuple[Array, Array]:
        """The estimate of the latent field at each of the `targets`, and its mean squared error."""
        estimate, variance = np.empty((2, len(targets)))
        for patch in self.patches(targets):
            estimate[patch.where], variance[patch.where] = patch.estimate, patch.variance
        return estimate, variance

    def patches(self, targets: Sites) -> Iterator[Patch]:
        """Groups of the `targets`, each with the observations that predict it."""
        for tile in self.factor.tiles(targets):
            yield from self._patches_in(targets, tile)

    def _patches_in(self, targets: Sites, tile: Index) -> Iterator[Patch]:
        for where, rows, local in self.factor.neighbourhoods(targets, tile):
            is_all = local is self.factor and len(where) == len(targets)
            yield Patch(self, targets if is_all else targets[where], where, rows, local)

    def _each_patch(
        self, function: Callable[[Patch], Array], targets: Sites
    ) -> Iterator[tuple[Index, Array]]:
        def in_tile(tile: Index) -> list[tuple[Index, Array]]:
            return [(patch.where, function(patch)) for patch in self._patches_in(targets, tile)]

        return chain.from_iterable(in_threads(in_tile, self.factor.tiles(targets)))
