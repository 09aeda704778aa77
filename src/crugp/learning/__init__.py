"""Learning a covariance from a record with gaps: arrays in, arrays out.

Start at `procedure.learn`, which calls the other modules in this order:

- `history`: the record, at a bounded number of places, the anchors
- `spread`: the sd at each anchor and season
- `background`: a stationary covariance of the values over that sd
- `departures` and `folds`: how the record departs from the background, summed over runs of years
- `shrinkage`: how much of that departure to keep, by cross-validation in the gaps of `trials`
- `site_variance`: whether part of a dense network's nugget belongs to the field
- `eras`: each year's scale and further nugget, by the same cross-validation
- `short_records` and `unseen`: the `excess` variance where little or nothing was learned
- `heaviness`: how heavy the tails of the errors are
- `exact_sites`: a nugget for the methods that ignore location error

`procedure.adapt` fits the eras and the tails to another record, and allows for their `transfer` to
its gaps. `crugp.covariance.learned.model` has the formula of what is learned.
"""
