"""The simulation study, and the figures of the theory, of Cervone and Pillai (arXiv:1506.08256).

`design` says what is simulated, and `presets` divides that into jobs. A job runs `methods` on the
data sets of `replicates`. `summary` gathers their scores, and `figures` draws them.
docs/paper.md has the results.

The paper's symbols are used throughout. The field's covariance is τ² exp(−βd²) plus a nugget σ²ₓ,
and a true place is its recorded place plus a normal displacement u, of variance σ²ᵤ on each axis.
"""
