"""Cut the bundled example from iris-sample-data: `python data/example/cut.py`."""

from pathlib import Path

import iris_sample_data
import xarray as xr

ORIGINAL = Path(iris_sample_data.path) / "A1B_north_america.nc"
FIRST_YEAR, LAST_YEAR = 1961, 2020
CREDIT = (
    "Met Office Unified Model output for the A1B scenario, from iris-sample-data. "
    "British Crown copyright, under the Open Government Licence"
)


def main() -> None:
    years = xr.open_dataset(ORIGINAL)["time"].dt.year.values
    extract = (
        xr.open_dataset(ORIGINAL, decode_times=False)[["air_temperature", "time_bnds"]]
        .isel(time=(years >= FIRST_YEAR) & (years <= LAST_YEAR))
        .reset_coords()[["air_temperature", "time_bnds"]]
        .drop_encoding()
    )
    extract["air_temperature"].attrs = {
        "standard_name": "air_temperature",
        "long_name": "modelled air temperature",
        "units": "K",
        "cell_methods": "time: mean",
    }
    extract.attrs = {
        "Conventions": "CF-1.8",
        "title": "Annual mean air temperature at 1.5 m over North America (model output)",
        "credit": CREDIT,
        "history": f"The years {FIRST_YEAR}-{LAST_YEAR} of {ORIGINAL.name}, values unchanged",
    }
    encoding = {name: {"_FillValue": None} for name in extract.variables}
    encoding["air_temperature"] |= {"zlib": True, "complevel": 9, "shuffle": True}
    extract.to_netcdf(Path(__file__).with_name("a1b_north_america.nc"), encoding=encoding)


if __name__ == "__main__":
    main()
