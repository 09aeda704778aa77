"""The stages that the command line, the workflow and the Python API all call."""

# Editing these parts of the package makes fits, chains and checkpoints out of date.
NUMERICAL_CODE = ("model", "covariance", "inference", "learning", "analysis", "steps", "means")
