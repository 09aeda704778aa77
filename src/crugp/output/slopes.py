"""The names and units under which the covariates' slopes are reported."""

import re
import unicodedata
from typing import NamedTuple

import xarray as xr

from crugp.config.analysis import Analysis
from crugp.data.covariates import covariate_key


class CovariateSlope(NamedTuple):
    name: str
    covariate: str
    units: str


def slopes_of(observations: xr.Dataset, settings: Analysis) -> list[CovariateSlope]:
    """`slope_elevation`, or `slope_1` and so on if the covariates' names cannot tell them apart."""
    numbers = range(len(settings.covariates))
    attrs = [observations[covariate_key(number)].attrs for number in numbers]
    words = [_identifier(each["long_name"]) for each in attrs]
    if len({"", *words, *(f"{word}_se" for word in words)}) <= 2 * len(words):
        words = [str(number + 1) for number in numbers]
    units = observations["observed"].attrs["units"]
    rise = {"none": units, "sqrt": "1" if units == "1" else f"sqrt({units})", "log": "1"}
    return [
        CovariateSlope(
            f"slope_{word}", each["long_name"], _per(rise[settings.transform], each["units"])
        )
        for word, each in zip(words, attrs, strict=True)
    ]


def _identifier(text: str) -> str:
    """
    >>> _identifier("Höhe ü. M."), _identifier("=1+1")
    ('Hohe_u_M', '1_1')
    """
    letters = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    return re.sub(r"\W+", "_", letters)[:60].strip("_")


def _per(rise: str, run: str) -> str:
    """
    >>> _per("K", "m"), _per("1", "m"), _per("mm/day", "m s-1")
    ('K m-1', 'm-1', '(mm/day)/(m s-1)')
    """
    if run == "1":
        return rise
    if re.fullmatch(r"[A-Za-z_]+", run) and re.fullmatch(r"[\w()]+", rise):
        return f"{rise} {run}-1".removeprefix("1 ")
    return f"({rise})/({run})"
