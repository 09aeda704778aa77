"""The names and units under which the covariates' slopes are reported."""

import re
import unicodedata
from typing import NamedTuple

import xarray as xr

from crugp.config.analysis import Analysis
from crugp.data.covariates import covariate_key

# In characters. It keeps a name readable, and far inside NetCDF's limit of 256.
_LONGEST_IDENTIFIER = 60


class CovariateSlope(NamedTuple):
    """A slope's name in a method's file, the long name of its covariate, and its units."""

    name: str
    covariate: str
    units: str


def slopes_of(observations: xr.Dataset, settings: Analysis) -> list[CovariateSlope]:
    """Describe the slope in each covariate, in the order of `settings.covariates`.

    They are named as `slope_elevation`, or else `slope_1` and so on if the covariates' own names
    cannot tell them apart.
    """
    numbers = range(len(settings.covariates))
    described = [observations[covariate_key(number)].attrs for number in numbers]
    words = [_identifier(attrs["long_name"]) for attrs in described]
    names = words + [f"{word}_se" for word in words]
    if "" in names or len(set(names)) < len(names):
        words = [str(number + 1) for number in numbers]
    units = observations["observed"].attrs["units"]
    root = "1" if units == "1" else f"sqrt({units})"
    rise = {"none": units, "sqrt": root, "log": "1"}[settings.transform]
    return [
        CovariateSlope(
            name=f"slope_{word}", covariate=attrs["long_name"], units=_per(rise, attrs["units"])
        )
        for word, attrs in zip(words, described, strict=True)
    ]


def _identifier(text: str) -> str:
    """Reduce text to the ASCII letters, digits and underscores that CF allows in a name.

    >>> _identifier("Höhe ü. M."), _identifier("=1+1")
    ('Hohe_u_M', '1_1')
    """
    letters = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    return re.sub(r"\W+", "_", letters)[:_LONGEST_IDENTIFIER].strip("_")


def _per(rise: str, run: str) -> str:
    """Return the units `rise` divided by the units `run`, as UDUNITS writes them.

    >>> _per("K", "m"), _per("1", "m"), _per("mm/day", "m s-1")
    ('K m-1', 'm-1', '(mm/day)/(m s-1)')
    """
    if run == "1":
        return rise
    if re.fullmatch(r"[A-Za-z_]+", run) and re.fullmatch(r"[\w()]+", rise):
        return f"{rise} {run}-1".removeprefix("1 ")
    return f"({rise})/({run})"
