"""Snakemake's side of the pipeline: a rule for each stage, its receipt, and its job."""
