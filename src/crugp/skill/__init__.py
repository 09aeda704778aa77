"""How well a method predicts: cross-validation, scores by zone, and hindcasts."""
