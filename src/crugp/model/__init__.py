"""Geometry, kernels, location errors and the covariance they induce. Arrays in, arrays out."""
