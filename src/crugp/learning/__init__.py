"""Learning a covariance from a record with gaps: arrays in, arrays out.

Start at `procedure.learn`, which calls the other modules in this order:

- `history`: the record, at a bounded number of places, the anchors
- `spread`: the sd at each anchor and season
- `background`: a stationary covariance of the values over that sd
- `departures` and `folds`: how the record departs from the background, summed over runs of years
- `shrinkage`: how much of that departure to keep, by cross-validation in the gaps of `trials`
- `eras`: each year's scale and further nugget, by the same cross-validation
- `heaviness`: how heavy the tails of those errors are
- `exact_sites`: a nugget for the methods that ignore location error

`crugp.covariance.learned.model` has the formula of what is learned.
"""
