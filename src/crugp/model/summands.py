"""Adding kernels and terms with `+`.

A sum only lists its parts, and `crugp.covariance` gives them their meaning. So a kernel can be
added to a term without knowing what one is.
"""

from dataclasses import dataclass


class Summand:
    """Something that can be a part of a covariance: a kernel, or a term."""

    def __add__(self, other: "Summand | Sum") -> "Sum":
        return Sum((self, *parts_of(other)))


@dataclass(frozen=True)
class Sum:
    """What `+` makes of kernels and terms: their `parts`, in order."""

    parts: tuple[Summand, ...]

    def __add__(self, other: "Summand | Sum") -> "Sum":
        return Sum(self.parts + parts_of(other))


def parts_of(whole: Summand | Sum) -> tuple[Summand, ...]:
    """Return the parts of a sum, or a lone kernel or term as its own one part."""
    return whole.parts if isinstance(whole, Sum) else (whole,)
