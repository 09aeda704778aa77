"""Fitting, kriging, sampling and validation. Arrays in, arrays out.

"The paper" is Cervone and Pillai, Gaussian Process Regression with Location Errors
(arXiv:1506.08256). Start at `problem`, and go on to `fitting` and `kriging`. The docstrings of
this folder share these symbols:

y   the values, less `Model.offset`
K   their covariance matrix, averaged over the location errors, with all noise; K = LLᵀ
k*  the covariances of the values with one target, and k** that target's own variance
X   the columns of the trend at the values, and x* the same at a target
b   the trend's coefficients, by generalised least squares
α   K⁻¹(y − Xb)
u   the displacements, from where the values are recorded to where they were measured

A value's "row" is its position among the observations. "Embedded" positions are Cartesian: on the
sphere, three coordinates in km.
"""
