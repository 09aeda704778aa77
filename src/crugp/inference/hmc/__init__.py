"""Hamiltonian Monte Carlo over the parameters and every displacement.

A displacement is sampled as a standard normal z, which the sites' error law turns into a position.

sampler            one chain, which `walk` steps and tunes
target             the posterior density, in the coordinates that NUTS moves in
placed_likelihood  its likelihood and gradient, through `chain_rule` and `moving_pairs`
posterior          the draws, and predictions from them
leave_out          cross-validation
diagnostics        convergence

Only `sampler`, `walk` and `target` import JAX.
"""
