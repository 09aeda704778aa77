"""A covariance that varies with place and season. `crugp.learning` estimates it."""
