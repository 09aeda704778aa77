"""The one way through an analysis, which the API, the command and the workflow all take.

Start at `sequence.py`, which declares the stages, and `pipeline.py`, which runs them.
"""
