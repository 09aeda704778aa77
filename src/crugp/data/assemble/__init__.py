"""From fields to the layers of observations. Start at `recipe.py`, which calls the rest."""
