"""The record in time: what lasts from step to step, and what that does to errors.

A learned record is modelled as

    y(s, t) = level(t) + g(t) P(s, month) + weather(s, t).

The *course* g is the shape in time of the record's slow change, and the *pattern* P is how much of
it each place has. The weather has each step's covariance in space, and persists in time.

| what it is                         | the model     | how it is learned                   |
|------------------------------------|---------------|-------------------------------------|
| g and P, with the uncertainty of P | `pattern`     | `course`, then `fit_pattern`        |
| how long the weather lasts         | `persistence` | `fit_persistence`, by `timescales`  |

Both are held on the even lattice of `nodes`. From them, `step_errors` splits each step's error into
parts that last for different times. `sums` then gives the error of a mean or a trend, and `noise`
and `members` give simulations that are histories. docs/changes.md has the method and its tests.
"""
