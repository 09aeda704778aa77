"""What a solver offers: a `Likelihood` to fit with, and a `Factor` to predict with.

`dense` and `vecchia` each have both, and `solvers` chooses between them.
"""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple, Protocol

from crugp.covariance.parameters import Named
from crugp.inference.local_factor import LocalFactor
from crugp.model.geometry import Array, Index
from crugp.model.sites import Sites

if TYPE_CHECKING:
    from crugp.inference.solved import Solved


class Score(NamedTuple):
    """A log likelihood without its constant, with its gradient and its information matrix.

    Both are in the searched coordinates: the logarithm of a parameter that `is_log`.
    """

    value: float
    gradient: Array
    information: Array


class Likelihood(Protocol):
    """The Gaussian log likelihood of one field, as a function of the covariance's parameters."""

    def score(self, parameters: Named) -> Score:
        """Return the log likelihood, its gradient, and an information to take steps with."""

    def fisher(self, parameters: Named) -> Array:
        """Return the expected information, which is the paper's H."""

    @property
    def rough_score(self) -> Callable[[Named], Score] | None:
        """A quicker `score` whose peak is near the true one, or None if there is none."""


class TargetGroup(NamedTuple):
    """Some targets, and the values that predict them."""

    where: Index  # The targets' positions among all the targets.
    rows: Index  # The values' positions among all the values.
    is_close: Index  # For each of the `rows`, whether it is among the closest to some target.


class KrigedMean(NamedTuple):
    """Simple kriging of an area's mean from the residuals y − Xb."""

    estimate: float
    variance: float  # The mean squared error if the trend were known.
    weights: Array  # One for each value.


class Factor(Protocol):
    """The values' covariance K at given parameters, factorised exactly or approximately."""

    def solve(self, matrix: Array) -> Array:
        """Return K⁻¹ times a matrix that is shaped (value, column)."""

    def precision_diagonal(self) -> Array:
        """Return the diagonal of K⁻¹."""

    def precision_block(self, rows: Index) -> Array:
        """Return the square part of K⁻¹ that lies in these rows and the same columns."""

    def tiles(self, targets: Sites) -> Iterator[Index]:
        """Split the targets into tiles, each of which is one piece of work for a thread."""

    def groups(self, targets: Sites, tile: Index) -> Iterator[TargetGroup]:
        """Split one of the `tiles` into groups whose targets are kriged from the same values."""

    def neighbourhood(self, rows: Index, is_close: Index) -> LocalFactor:
        """Return the exact factor of the values of one group."""

    def krige_mean(self, kriging: "Solved", pieces: Sites, weights: Array) -> KrigedMean:
        """Krige the mean of the field over `pieces`, with `weights` that sum to one."""

    # The rest says how `vecchia.sequence` should order and group many targets' errors.

    @property
    def first_sample_size(self) -> int:
        """How many targets the sparsest sample holds."""

    @property
    def coarse_neighbours(self) -> int:
        """How many neighbours a target takes from each sample that is sparser than its own."""

    def error_reach(self, points: Array) -> Array:
        """Return the distance from each embedded point beyond which errors tell little of it."""

    def sample_groups(self, sample: Sites, *, size: int, is_first: bool) -> Iterator[TargetGroup]:
        """Split one sample of targets into groups whose errors are drawn together.

        A solver that predicts from near values gives a group at most `size` times the model's
        `neighbours` of them.
        """
