"""Make the bundled record with gaps from iris-sample-data: `python data/example/make_record.py`."""

from pathlib import Path

import numpy as np
import xarray as xr
from cut import CREDIT, ORIGINAL

from crugp.data.space.land import land_fraction
from crugp.data.space.places import Points

FIRST_YEAR, LAST_YEAR, COMPLETE_FROM = 1860, 2020, 1940
FIRST_STATION = 40.0, 280.0  # latitude, longitude


def main() -> None:
    original = xr.open_dataset(ORIGINAL, decode_times=False).reset_coords().drop_encoding()
    years = xr.open_dataset(ORIGINAL)["time"].dt.year.values
    original, years = original.isel(time=years <= LAST_YEAR), years[years <= LAST_YEAR]
    field = original["air_temperature"][:, ::2, ::2]
    anomalies = field - field[(years >= 1961) & (years <= 1990)].mean("time")
    lat, lon = (axis.values for axis in xr.broadcast(field["latitude"], field["longitude"]))
    is_land = land_fraction().at(Points(lon.ravel(), lat.ravel())).reshape(lat.shape) > 0.5
    # An invented network, which spreads from the east coast and reaches the far north last.
    distance = np.hypot(lat - FIRST_STATION[0], 0.5 * (lon - FIRST_STATION[1]))
    lateness = distance * np.random.default_rng(0).lognormal(0, 0.5, lat.shape)
    rank = np.searchsorted(np.sort(lateness[is_land]), lateness) / is_land.sum()
    opened = FIRST_YEAR + (COMPLETE_FROM - FIRST_YEAR) * (rank - 0.08) / 0.92
    record = anomalies.where(is_land & (years[:, None, None] >= opened))
    record.attrs = {"long_name": "modelled air temperature anomaly", "units": "K"}
    attrs = {
        "title": "Annual anomalies from 1961-1990, seen by an invented network (model output)",
        "credit": CREDIT,
        "history": f"Every second point of {ORIGINAL.name} on land, with gaps made by crugp",
    }
    packing = {"dtype": "int16", "scale_factor": 0.01, "_FillValue": -32768, "zlib": True}
    dataset = xr.Dataset({"anomaly": record, "time_bnds": original["time_bnds"]}, attrs=attrs)
    encoding = {name: {"_FillValue": None} for name in dataset.variables} | {"anomaly": packing}
    dataset.to_netcdf(Path(__file__).with_name("a1b_record.nc"), encoding=encoding)


if __name__ == "__main__":
    main()
