"""Geometry, kernels, location errors and the correlation they induce. Arrays in, arrays out.

- `sites` has the places of values and targets, `layers` what they carry, `geometry` their space.
- `location_errors` has the laws of the displacement, and `stations` HMC's draws of it.
- `kernels` has correlation as a function of distance, and `summands` the `+` between kernels.
- `correlation` and `mean_correlation` average a kernel over the displacements. They take the law of
  each distance from `distances`, whose rules come from `quadrature` and `cubature`.
- `lattice` finds the pairs on a grid that share one law, and `tiles` groups nearby points.
"""
