"""Readers of gridded files: NetCDF, Zarr, GeoTIFF, GRIB and the Met Office's text grids."""
