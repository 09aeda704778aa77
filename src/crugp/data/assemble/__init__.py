"""From fields to the layers of observations."""
