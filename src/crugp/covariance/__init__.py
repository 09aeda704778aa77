"""The covariance: a sum of terms that own their parameters. It is all that inference calls."""
