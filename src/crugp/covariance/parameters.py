"""What a term says of its parameters, and the named tuples that hold their values."""

from collections import namedtuple
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar, NamedTuple, TypeAlias

Range = tuple[float, float]  # The least and the most.
Values = Mapping[str, float]  # Of parameters, by name.
# A named tuple with a field for each of a model's parameters: `Parameters`, for one kernel.
Named: TypeAlias = Any


class Parameters(NamedTuple):
    """The parameters of a model with one kernel: the paper's τ², β and σ²ₓ.

    Attributes
    ----------
    tau2
        The field's variance.
    beta
        How fast its correlation decays with distance.
    nugget
        The variance that each reading has alone.
    """

    tau2: float
    beta: float
    nugget: float


class Scales(NamedTuple):
    """The sizes of some data, which make a fit independent of units."""

    variance: float  # Of the values.
    rough: float  # The semivariance between near neighbours.
    spacing: float  # A typical distance between near neighbours.
    extent: float  # The distance across all the sites.


@dataclass(frozen=True)
class Parameter:
    """One parameter of a `Term`.

    Parameters
    ----------
    name
        What `fixed`, `priors` and the results call it.
    start
        Where a fit starts.
    bounds
        The range of a fit and of HMC's flat prior, unless `priors` gives another.
    is_log
        Whether to search and sample its logarithm, as suits a positive scale.
    meaning
        Its long name in the results.
    units
        Its units there. `{squared}` stands for the square of the data's.
    """

    name: str
    start: float = 1.0
    bounds: Range = (1e-6, 1e6)
    is_log: bool = True
    meaning: str = ""
    units: str = "1"

    # The `longest_step` of a logarithm. A factor of e a step keeps a fit from overshooting.
    stride: ClassVar[float] = 1.0

    @property
    def longest_step(self) -> float:
        """The most that one step of a fit may change it, or its logarithm if that is searched."""
        return self.stride if self.is_log else (self.bounds[1] - self.bounds[0]) / 4

    def search_range(self, scales: Scales) -> Range:
        """Return the bounds of a fit, which lie far beyond what is likely for such data."""
        return self.bounds

    def prior_range(self, scales: Scales, fitted: float) -> Range:
        """Return the bounds of HMC's default flat prior, with room round the `fitted` value."""
        return self.bounds


def named(names: tuple[str, ...], values: Any) -> Named:
    """Return the `values` as a named tuple of floats with these field `names`."""
    return _tuple_of(names)._make(map(float, values))


@cache
def _tuple_of(names: tuple[str, ...]) -> Any:
    """Return the class of the named tuples with these fields, making it if need be."""
    if names == Parameters._fields:
        return Parameters
    # No module holds this class, so it is pickled by its names.
    methods = {"__slots__": (), "__reduce__": lambda self: (named, (names, tuple(self)))}
    return type("Parameters", (namedtuple("Parameters", names),), methods)
