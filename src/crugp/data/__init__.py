"""From a file, a download or an array to observations and targets. See `prepare`."""
