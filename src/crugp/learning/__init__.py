"""Learning a covariance from a record with gaps: arrays in, arrays out."""
