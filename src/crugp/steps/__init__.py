"""An analysis as one statistical problem for each period, and what predicts from its fit."""
