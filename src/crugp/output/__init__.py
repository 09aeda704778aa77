"""What users get: NetCDF files, tables, figures and the report."""
