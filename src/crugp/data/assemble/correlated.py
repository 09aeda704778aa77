"""The covariance of the errors of a period's means, from each step's matrix."""

import logging
from collections.abc import Sequence

import numpy as np

from crugp.data.assemble.record import Record, matching_steps
from crugp.data.field import Field
from crugp.data.space.places import Floats, Indices
from crugp.data.space.surfaces import Nearest
from crugp.data.time.periods import Period
from crugp.errors import InputError

log = logging.getLogger(__name__)

# A matrix may miss being symmetric, or positive semi-definite, by this share of its Frobenius
# norm. Storing it in single precision moves an eigenvalue by less than a tenth of that.
_ROUNDING = 1e-6


class ErrorMatrices:
    """A field of error covariances, matched to a record by the places' positions and by date."""

    def __init__(self, matrices: Field, record: Record, periods: Sequence[Period]) -> None:
        self.matrices = matrices
        self.record = record
        self.label = f"{matrices.origin}: `error_covariance` ({matrices.name})"
        self.points = record.cut.places.points()
        # For each of the record's places its row, and for each of its steps its matrix; or -1.
        self.row = Nearest(matrices.places.points(), matrices.origin)(self.points)
        self.step_for = matching_steps(record.field, matrices)
        self._has_warned = False

        steps = np.concatenate([period.steps for period in periods])
        for step in steps[self.step_for[steps] < 0]:
            if record.has_data(step):
                raise InputError(
                    f"{self.label} has no matrix{record.when(step)}. Give a glob of every step's "
                    "file, or choose `years` and `months` that it covers."
                )
        if any(len(period.steps) > 1 for period in periods):
            log.warning(
                "%s says nothing of errors that last from step to step. They are taken as "
                "independent, so a bias that persists is understated in a mean.",
                self.label,
            )

    def of_means(self, steps: Indices, places: Indices, seen: np.ndarray) -> Floats:
        """Return the covariance of the errors of some places' means, as (place, place).

        `seen` is shaped (step, place), and marks the `steps` that each mean is over. Steps are
        taken as independent, so entry (i, j) is Σₜ wₜᵢ wₜⱼ Cₜ(i, j), where Cₜ is step t's matrix
        and wₜᵢ that step's share in the mean at place i.
        """
        strays = places[self.row[places] < 0]
        if strays.size:
            raise InputError(
                f"{self.label} has no row for {strays.size:,} observations, as at "
                f"{self.points.lon[strays[0]]:g}°E {self.points.lat[strays[0]]:g}°N. Give one on "
                "the data's own places, or set a `region` that it covers."
            )
        total = np.zeros((len(places), len(places)))
        for step, weights in zip(steps, seen / seen.sum(axis=0), strict=True):
            own = np.flatnonzero(weights)
            if own.size:
                matrix = self._read(step, self.row[places[own]])
                total[np.ix_(own, own)] += matrix * np.outer(weights[own], weights[own])
        return total

    def _read(self, step: int, rows: Indices) -> Floats:
        """Return these rows and columns of a step's matrix, checked, with zeros for any gaps."""
        span = slice(rows.min(), rows.max() + 1)
        matrix = self.matrices.read(self.step_for[[step]], (span, span))[0]
        matrix = matrix[np.ix_(rows - span.start, rows - span.start)]
        is_missing = np.isnan(matrix.diagonal())
        if is_missing.all():
            raise InputError(
                f"{self.label} is missing at every observation{self.record.when(step)}. Check "
                "that it belongs to these data."
            )
        if is_missing.any() and not self._has_warned:
            self._has_warned = True
            log.warning(
                "%s is missing for %d observations%s, which get no such error.",
                self.label,
                is_missing.sum(),
                self.record.when(step),
            )
        matrix[is_missing] = 0
        matrix[:, is_missing] = 0
        # A file may hold only one triangle.
        matrix = np.nan_to_num(np.where(np.isnan(matrix), matrix.T, matrix))
        self._check(matrix, step)
        return (matrix + matrix.T) / 2

    def _check(self, matrix: Floats, step: int) -> None:
        """Refuse a matrix that is not symmetric and positive semi-definite, rounding aside."""
        slack = _ROUNDING * np.linalg.norm(matrix)
        where = self.label + self.record.when(step)
        if np.abs(matrix - matrix.T).max() > slack:
            raise InputError(f"{where} is not symmetric, so it is no covariance. Mend it.")
        try:
            # A matrix of zeros has no slack, and is valid.
            np.linalg.cholesky(matrix + (slack or 1) * np.eye(len(matrix)))
        except np.linalg.LinAlgError:
            least, most = np.linalg.eigvalsh(matrix)[[0, -1]]
            raise InputError(
                f"{where} is not positive semi-definite: its eigenvalues run from {least:.3g} to "
                f"{most:.3g}, so some sum of errors has a negative variance. Mend it, as by "
                "setting the negative eigenvalues to zero."
            ) from None
