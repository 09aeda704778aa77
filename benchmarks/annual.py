"""Whether intervals of annual area means hold the truth, in a climate model seen through gaps."""

import numpy as np
import pandas as pd
import xarray as xr

import crugp
from benchmarks.common import Rows, reference, rms

# Each quarter of the run is seen with the coverage of the 20 years from one of these.
ERAS = (1861, 1901, 1941, 1981)
SOUTH_OF = {"region": -90.0, "arctic": 66.56}


def annual_means() -> Rows:
    found = []
    for quarter, era in enumerate(ERAS):
        whole, tested, bounds = model_run(quarter, era)
        means = crugp.fit(
            whole[tested].where(coverage_from(era, whole)),
            years=(era, era + 19),
            monthly=True,
            covariance="learned",
            learn_from=whole[~tested],
            domain="all",
        ).annual_area_means()
        found.append([errors(means, whole[tested], bounds, area) for area in SOUTH_OF])
        yield "annual means", f"{era}–{era + 19}", *cells(np.array(found[-1]))
    yield "annual means", "all 80 years", *cells(np.concatenate(found, axis=-1))


def model_run(quarter: int, era: int) -> tuple[xr.DataArray, np.ndarray, xr.DataArray]:
    """Anomalies, dated so that a `quarter` starts in `era`; its steps; and the rows' bounds."""
    run = xr.load_dataset(reference("truth/access_picontrol.nc"), decode_times=False)
    tested = np.arange(run.sizes["time"]) // 240 == quarter
    months = pd.date_range(f"{era - 20 * quarter}", periods=len(tested), freq="MS")
    dates = months + pd.Timedelta(days=14)
    whole = run["tas"].assign_coords(time=dates, lat=run.lat.values, lon=run.lon.values)
    normals = whole[~tested].groupby("time.month").mean()
    whole = (whole.groupby("time.month") - normals).drop_vars("month").rename("anomaly")
    whole.attrs = {"units": "K"}
    return whole, tested, run["lat_bnds"]


def coverage_from(era: int, grid: xr.DataArray) -> np.ndarray:
    """A 10° cell is seen if CRUTEM3 has any of the four 5° cells in it."""
    crutem = xr.load_dataset(reference("crutem/crutem3_rebuilt.nc"))["temp"].squeeze(drop=True)
    seen = crutem.sel(t=slice(str(era), str(era + 19))).notnull()
    corners = [
        {"latitude": grid.lat + north, "longitude": (grid.lon + east + 180) % 360 - 180}
        for north in (-2.5, 2.5)
        for east in (-2.5, 2.5)
    ]
    return np.any([seen.sel(corner, method="nearest").values for corner in corners], axis=0)


def errors(means: xr.Dataset, truth: xr.DataArray, bounds: xr.DataArray, area: str) -> np.ndarray:
    """Each year's error, its stated sd, and whether its interval holds the truth."""
    heights = np.ptp(np.sin(np.radians(np.clip(bounds.values, SOUTH_OF[area], 90))), axis=1)
    true = np.average(truth.mean("lon"), axis=1, weights=heights).reshape(-1, 12).mean(1)
    found = means.sel(area=area)
    return np.array(
        [found.estimate - true, found.sd, (found.lower <= true) & (true <= found.upper)]
    )


def cells(areas: np.ndarray) -> list[str]:
    return [
        text
        for error, sd, holds in areas
        for text in (f"{rms(error):.3f}", f"{rms(sd):.3f}", f"{holds.mean():.1%}")
    ]
