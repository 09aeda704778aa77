"""A covariance that varies with place and season. `crugp.learning` estimates it.

- `model`: what is learned, and the formula
- `terms`: one step's covariance, as terms that inference can use
- `entries` and `weighted_sums`: its values at pairs of sites, and for means over areas
- `kept`: the parts of those that the steps of a series share
"""
