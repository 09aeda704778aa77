"""The covariance: a sum of terms that own their parameters. It is all that inference calls.

- `terms` says what a term is, `parameters` what it declares, and `total` adds terms up.
- `stationary`, `anisotropic`, `noise` and `learned` are the terms that crugp has.
- `pairs` has the layouts in which solvers ask for entries: a matrix, a list or a mean.
- `displaced` has a term's value at known true positions, and its average over location errors.
"""
