"""The record in time: what lasts from step to step, and what that does to errors.

A learned record is modelled as

    y(s, t) = level(t) + g(t) P(s, month) + weather(s, t).

The *course* g is the shape in time of the record's slow change, and the *pattern* P is how much of
it each place has. The weather has each step's covariance in space, and persists in time.

- `pattern` holds g and P, with the uncertainty of P. `course` finds g and each place's slope on it,
  from `yearly_means`. `fit_pattern` kriges those slopes, by `pattern_prior` and `slope_noise`.
- `persistence` holds how long the weather lasts, as shares of the `timescales`. `fit_persistence`
  learns them, from `scale_evidence` and `local_slowness`.
- `procedure` does both in order, on the even lattices of `nodes`.

From those, `step_errors` splits each step's error into parts that last for different times. `sums`
then gives the error of a mean or a trend, and `noise` and `members` give simulations that are
histories. docs/changes.md has the method and its tests.
"""
