"""Where and when work runs: here or on Dask, in blocks that outlive a killed run."""
