"""What `crugp run` shows in place of Snakemake's job records."""
