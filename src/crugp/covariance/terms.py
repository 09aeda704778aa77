"""What a term of the covariance is."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, TypeAlias

from crugp.covariance.displaced import Averaged, Differenced, Displaced, Slopes
from crugp.covariance.pairs import Ends, Mean, Pairs
from crugp.covariance.parameters import Parameter, Scales, Values
from crugp.model.geometry import Array
from crugp.model.kernels import Kernel
from crugp.model.sites import Sites


class Bound(Protocol):
    """A term at some pairs of sites, with whatever does not depend on its parameters done.

    Each call returns a new array, which the caller may overwrite. The slope in the logarithm
    of a factor of the whole term is the value itself, and should be the same object.
    """

    def __call__(self, values: Values) -> Array: ...

    def with_slopes(self, values: Values) -> tuple[Array, Slopes]: ...


class Term:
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
        """The term between these sites, as a function of their true positions."""
        return Differenced(self.covariance, {p.name: p.is_log for p in self.parameters})

    def bind(self, pairs: Pairs) -> Bound | None:
        """The term averaged over the sites' location errors, or None where it is zero."""
        return Averaged(self.displace, pairs)

    def with_mean(self, sites: Sites, mean: Mean, values: Values) -> Array | None:
        """Each site's covariance with a mean, if the term has a faster way than pair by pair."""
        return None

    def guesses(self, scales: Scales) -> list[Values]:
        """Starts to try, for a term that is to explain the variance and roughness of `scales`."""
        return [{parameter.name: parameter.start for parameter in self.parameters}]

    def numbered(self, numbers: Iterator[int]) -> "Term":
        """This term in a sum. One that holds a kernel takes the next number for its parameters."""
        return self

    def ridges(self) -> list[tuple[str, str]]:
        """Pairs of logarithmic parameters of which the data fix a product better than either."""
        return []

    def tidy(self, values: Values) -> Values:
        """The usual way to write values that can be written in several."""
        return values

    def __add__(self, other: "Part") -> "Sum":
        return Sum((self,)) + other


@dataclass(frozen=True)
class Sum:
    """What `+` makes of kernels and terms."""

    parts: tuple[Kernel | Term, ...]

    def __add__(self, other: "Part") -> "Sum":
        return Sum(self.parts + parts_of(other))


Part: TypeAlias = Kernel | Term | Sum


def parts_of(part: Part) -> tuple[Kernel | Term, ...]:
    return part.parts if isinstance(part, Sum) else (part,)
