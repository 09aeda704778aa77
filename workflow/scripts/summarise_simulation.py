from pathlib import Path

from crugp.console import job
from crugp.study.summary import write_summary

with job(snakemake.log[0]):
    output = snakemake.output
    write_summary(snakemake.input, Path(output.replicates), Path(output.summary))
