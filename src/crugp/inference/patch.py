"""Universal kriging of some targets from the observations near them, or from all.

With the trend's gap r = x* − XᵀK⁻¹k*, a target has (Cressie, Statistics for Spatial Data, 1993):

    estimate = x*ᵀb + k*ᵀα
    variance = k** − k*ᵀK⁻¹k* + rᵀ(XᵀK⁻¹X)⁻¹r
"""

import numpy as np
from scipy.spatial import KDTree

from crugp.caching import cached_property
from crugp.inference import linalg
from crugp.inference.local_factor import LocalFactor
from crugp.inference.solved import Solved
from crugp.model.geometry import Array, Index
from crugp.model.sites import Sites

# With fewer values, solving for a target is so cheap that it does not pay to look for targets at
# the values' own places.
_CLOSED_FORM_FROM = 500
# The closed form is a difference of terms as large as the noise, so it loses as many digits as
# the noise has over the signal. It is used only below this ratio.
_MOST_NOISE_TO_SIGNAL = 1e3


class Patch:
    """Some `targets`, with the observations that predict them.

    The targets are at the positions `where` among all that were asked for. They use the `rows`
    of the data, whose covariance is factorised in `local`. `cross` is k*, shaped (row, target).
    """

    def __init__(
        self, kriging: Solved, targets: Sites, *, where: Index, rows: Index, local: LocalFactor
    ) -> None:
        self.kriging = kriging
        self.targets = targets
        self.where = where
        self.rows = rows
        self.local = local
        uses_all_values = local is kriging.factor
        self.sites = kriging.data.sites if uses_all_values else kriging.data.sites[rows]
        self.cross = kriging.cross(self.sites, targets)

    @cached_property
    def prior(self) -> Array:
        """The field's variance k** at each target, before any value is seen."""
        return self.kriging.model.covariance.variance(self.targets, self.kriging.parameters)

    @cached_property
    def nugget(self) -> Array:
        """The variance that a new reading at each target adds to the field's."""
        return self.kriging.model.covariance.nugget(self.targets, self.kriging.parameters)

    @cached_property
    def unexplained_trend(self) -> Array:
        """The part r of the trend that simple kriging misses, shaped (target, coefficient)."""
        reproduced = self.local.solve(self.kriging.design[self.rows]).T @ self.cross
        return self.kriging.model.trend(self.targets) - reproduced.T

    @cached_property
    def white_cross(self) -> Array:
        """L⁻¹k*, shaped (row, target)."""
        return linalg.whiten(self.local.whitener, self.cross)

    @property
    def estimate(self) -> Array:
        """The best linear unbiased prediction at each target."""
        kriging = self.kriging
        alpha = self.local.local_alpha(kriging.residual[self.rows], kriging.alpha[self.rows])
        return kriging.mean(self.targets) + alpha @ self.cross

    @cached_property
    def variance(self) -> Array:
        """The mean squared error of each estimate of the latent field, without any nugget."""
        gap = self.unexplained_trend
        from_trend = ((gap @ self.kriging.trend.covariance) * gap).sum(1)
        return np.maximum(self.prior - self._explained_variance() + from_trend, 0)

    def weights(self) -> Array:
        """Return the paper's γ, shaped (row, target): each value's weight in each estimate."""
        simple = linalg.whiten(self.local.whitener, self.white_cross, back=True)
        through_trend = self.unexplained_trend @ self.kriging.trend_weights[:, self.rows]
        return simple + through_trend.T

    def interpolate(self, columns: Array, coefficients: Array) -> Array:
        """Krige other fields than the observed one, and return them as (target, field).

        `columns` has their values at every site, as (site, field), and `coefficients` has their
        trends', as (coefficient, field).
        """
        simple = self.cross.T @ self.local.solve(columns[self.rows])
        return simple + self.unexplained_trend @ coefficients

    def _explained_variance(self) -> Array:
        """Return k*ᵀK⁻¹k* for each target.

        At the place of value i, k* is column i of K less that value's noise n. So there the
        result is Kᵢᵢ − 2n + n²(K⁻¹)ᵢᵢ, which needs no solving. When a grid's gaps are filled, this
        spares the solving for every cell that has a value.
        """
        rows, at_values = self._targets_at_values()
        if not at_values.size:
            return np.einsum("ij,ij->j", self.white_cross, self.white_cross)
        explained = np.empty(len(self.targets))
        others = np.delete(np.arange(len(explained)), at_values)
        white = linalg.whiten(self.local.whitener, self.cross.take(others, axis=1))
        explained[others] = np.einsum("ij,ij->j", white, white)
        signal = self.cross[rows, at_values]
        noise = self.local.matrix[rows, rows] - signal
        explained[at_values] = signal - noise + noise**2 * self.local.precision_diagonal()[rows]
        return explained

    def _targets_at_values(self) -> tuple[Index, Index]:
        """Return the values and the targets, in pairs, for which the closed form is to be used."""
        if len(self.sites) < _CLOSED_FORM_FROM or not self._closed_form_holds():
            return np.empty(0, int), np.empty(0, int)
        distances, nearest = KDTree(self.sites.points).query(self.targets.points)
        at_values = np.flatnonzero(distances == 0)
        rows = nearest[at_values]
        signal = self.cross[rows, at_values]
        keeps_digits = self.local.matrix[rows, rows] < _MOST_NOISE_TO_SIGNAL * signal
        return rows[keeps_digits], at_values[keeps_digits]

    def _closed_form_holds(self) -> bool:
        """Say whether values and targets are exact points, and the values share no noise."""
        sites = self.sites
        are_points = sites.is_exact and self.targets.is_exact and not (sites.parts or sites.placed)
        is_diagonal = all(term.is_diagonal for term in self.kriging.model.covariance.own_noise)
        return are_points and is_diagonal and "error_covariance" not in sites.layers
