"""Telling the files that crugp wrote from the user's own, which it must never replace unasked."""

import re
from pathlib import Path

import netCDF4

from crugp.output.learned_file import is_covariance

_SCORES = "n,rmse,crps,log_score"
_BY_ZONE = f"zone,season,{_SCORES},bias,coverage,coverage_lower,coverage_upper,verdict"
_MEANS = "method,area,period,estimate,sd,lower,upper,observed_mean,coverage,share_mapped"
# A pattern for each table's first line. CSV has no other place for a mark.
_HEADERS = {
    "parameters.csv": "method,period,parameter,estimate,se,on_boundary,fixed,units",
    "scores.csv": f"method,scheme,{_SCORES},coverage",
    "calibration.csv": "method,scheme,nominal,actual",
    "variogram.csv": "distance_km,pairs,empirical(,(kile|kale|hmc|hmc0))+",
    "zone_scores.csv": f"method,scheme,{_BY_ZONE}",
    "coverage_map.csv": "method,scheme,west,east,south,north,n,coverage",
    "far_misses.csv": "method,scheme,n,log_score,far_misses,log_score_without,period,z,lon,lat,"
    "value,estimate,sd_share",
    "hindcast.csv": f"method,covariance,{_BY_ZONE},gap_mean_rmse,gap_mean_bias,fields,seen,years,"
    "coverage_years",
    "hindcast_regions.csv": "method,removed_from,scored,n,rmse,bias,coverage,rms_z,units,places,"
    "regions,years",
    "area_means.csv": _MEANS,
    "annual_area_means.csv": _MEANS,
    "area_changes.csv": "method,change,area,kind,estimate,sd,lower,upper,units,share_mapped",
    "persistence.csv": "method,scale,zone,lag,correlation",
}
_LONGEST_HEADER = 1000


def is_our_result(path: Path, name: str) -> bool:
    """Whether the file at `path` is what any version of crugp wrote as the result `name`."""
    try:
        if name == "covariance.nc":
            return is_covariance(path)
        if name.endswith(".nc"):
            with netCDF4.Dataset(path) as file:
                return "crugp_format" in file.ncattrs()
        with path.open(encoding="utf-8", errors="replace") as file:
            header = file.readline(_LONGEST_HEADER).rstrip("\n")
    except OSError:
        return False
    return re.fullmatch(_HEADERS[name], header) is not None
