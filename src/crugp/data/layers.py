"""The one table of layers: what an observation may carry besides its value.

A layer has one name: that of its config key, and of its variable in the prepared observations.
Which files the workflow watches, how a layer is read, converted and averaged, its CF attributes,
and what is loaded for a step all follow from its row in `OBSERVATION_LAYERS`.

Snakemake imports this module as it starts, so it must import nothing heavy.
"""

from enum import Enum, auto
from typing import NamedTuple


class Measure(Enum):
    """What a layer's numbers are, which decides their units and how they combine in a mean."""

    # A plain quantity. It is converted to the layer's units, and averaged.
    AMOUNT = auto()
    # A number of stations. It is averaged over steps, and added over the places of a cell.
    COUNT = auto()
    # The sd of an independent error, in the values' own units. It adds in quadrature.
    ERROR_SD = auto()
    # The covariance of the errors at each pair of places. It is read and averaged apart from the
    # others, by `assemble/correlated.py`.
    ERROR_MATRIX = auto()


class ObservationLayer(NamedTuple):
    """One row of the table of layers."""

    measure: Measure
    long_name: str
    units: str = ""  # Empty for an error, whose units follow those of the values.
    advice: str = ""  # What to tell a user who gave the layer in units of another kind.


OBSERVATION_LAYERS = {
    "counts": ObservationLayer(
        Measure.COUNT,
        long_name="stations in the cell",
        units="1",
        advice="Give the number of stations",
    ),
    "observation_error": ObservationLayer(
        Measure.ERROR_SD,
        long_name="standard deviation of the observation error",
    ),
    # A length is refused, not squared: it might be the sd on each axis or that of the distance,
    # and their variances differ twofold.
    "location_variance": ObservationLayer(
        Measure.AMOUNT,
        long_name="variance of the location error",
        units="km2",
        advice="Give a variance in km²: the square of the sd east or north",
    ),
    "error_covariance": ObservationLayer(
        Measure.ERROR_MATRIX,
        long_name="covariance of the errors at two places",
    ),
}

# Covariates are as many as the user names, so they are numbered after this prefix, not listed.
COVARIATE_PREFIX = "covariate_"

# How the names begin of all the prepared variables that one step is made from. "truth" covers the
# held-out values and their covariates.
STEP_VARIABLE_PREFIXES = ("observed", *OBSERVATION_LAYERS, COVARIATE_PREFIX, "truth")


def measure_of(name: str) -> Measure:
    """Return how a prepared variable combines. The values and the covariates are plain amounts."""
    layer = OBSERVATION_LAYERS.get(name)
    return layer.measure if layer else Measure.AMOUNT
