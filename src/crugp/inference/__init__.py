"""Fitting, kriging, sampling and validation. Arrays in, arrays out."""
