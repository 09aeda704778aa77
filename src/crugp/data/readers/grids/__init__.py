"""Readers of gridded files: NetCDF, Zarr, GeoTIFF, GRIB and the Met Office's text grids.

All but the text grids are opened as undecoded xarray datasets, which `netcdf.NetCDFSource` reads.
`variables` makes a field of one variable, from its `coordinates`, its `times` and its `packing`.
"""
