"""A module for each stage of `analysis/sequence.py`. Its `run(job)` does the stage's work."""
