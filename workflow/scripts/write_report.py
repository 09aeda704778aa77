from pathlib import Path

from crugp.console import job
from crugp.output.report import write_report

with job(snakemake.log[0]):
    write_report(Path(snakemake.output[0]).parent, snakemake.params.methods)
