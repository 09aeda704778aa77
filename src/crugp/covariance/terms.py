"""What a term of the covariance is.

A term is used in two stages. `bind` takes some pairs of sites, and does once all that does not
depend on the parameters. The `Bound` that it returns then gives the entries at each set of
parameters that a fit tries.
"""

from collections.abc import Iterator
from typing import Any, ClassVar, Protocol, TypeAlias

from crugp.covariance.displaced import Averaged, Differenced, Displaced, Slopes
from crugp.covariance.pairs import Ends, Mean, Pairs
from crugp.covariance.parameters import Parameter, Scales, Values
from crugp.model.geometry import Array
from crugp.model.kernels import Kernel
from crugp.model.sites import Sites
from crugp.model.summands import Sum, Summand


class Bound(Protocol):
    """A term at some pairs of sites, with whatever does not depend on its parameters done.

    Each call returns a new array, which the caller may overwrite. The slope in the logarithm
    of a factor of the whole term is the value itself, and should be the same object.
    """

    def __call__(self, values: Values) -> Array:
        """Return the entries, in the layout of the pairs."""

    def with_slopes(self, values: Values) -> tuple[Array, Slopes]:
        """Return the entries, and their derivative in each of the term's parameters."""


class Term(Summand):
    """One summand of a field's covariance. For your own, write `parameters` and `covariance`.

    crugp averages it over the location errors and differentiates it. HMC samples its parameters,
    but keeps it at that average.

    Attributes
    ----------
    parameters
        A `Parameter` for each keyword of `covariance`.

    Examples
    --------
    >>> class Tilt(Term):
    ...     parameters = (Parameter("steepness", start=0.1),)
    ...     def covariance(self, first, second, steepness):
    ...         return steepness * first[:, 0] * second[:, 0]
    """

    parameters: tuple[Parameter, ...] = ()
    # Whether it follows HMC's displacements, for which `displace` must give gradients.
    moves: ClassVar[bool] = False
    # Noise belongs to readings, not to the field. If it is diagonal, it binds only to variances.
    is_noise: ClassVar[bool] = False
    is_diagonal: ClassVar[bool] = False

    def covariance(self, first: Array, second: Array, **parameters: Any) -> Array:
        """The covariance between pairs of exact places.

        Parameters
        ----------
        first
            Coordinates, shaped (pair, axis). On the sphere they are longitude and latitude.
        second
            The other end of each pair.
        **parameters
            A value for each of the term's `parameters`, by name.

        Returns
        -------
        ndarray
            One value a pair.
        """
        raise NotImplementedError(f"{type(self).__name__} needs a method `covariance`")

    def displace(self, ends: Ends) -> Displaced:
        """Return the term between these sites, as a function of their true positions."""
        is_log = {parameter.name: parameter.is_log for parameter in self.parameters}
        return Differenced(self.covariance, is_log)

    def bind(self, pairs: Pairs) -> Bound | None:
        """Return the term averaged over the sites' location errors, or None where it is zero."""
        return Averaged(self.displace, pairs)

    def with_mean(self, sites: Sites, mean: Mean, values: Values) -> Array | None:
        """Return each site's covariance with a mean, or None to have it summed pair by pair."""
        return None

    def expectation(self, sites: Sites) -> Array | None:
        """Return the term's known mean at each site, or None if that is zero."""
        return None

    def merged_with(self, following: "Term") -> "Term | None":
        """Return one term that is this plus the next of a sum, if that is quicker than the two.

        It is used only at sites that HMC has not placed, so it need not move.
        """
        return None

    def guesses(self, scales: Scales) -> list[Values]:
        """Return starts for a fit, which explain the variance and the roughness of `scales`."""
        return [{parameter.name: parameter.start for parameter in self.parameters}]

    def numbered(self, numbers: Iterator[int]) -> "Term":
        """Return this term as part of a sum. If it holds a kernel, it takes the next number."""
        return self

    def ridges(self) -> list[tuple[str, str]]:
        """List pairs of logarithmic parameters whose product the data fix better than either."""
        return []

    def tidy(self, values: Values) -> Values:
        """Return fitted values in their usual form, as an angle is between 0° and 180°."""
        return values


# What a user may give as a model's kernel.
Part: TypeAlias = Kernel | Term | Sum
