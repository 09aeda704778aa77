from pathlib import Path

from crugp.receipts import workflow_job
from crugp.study.summary import write_summary

with workflow_job(snakemake):
    output = snakemake.output
    write_summary(snakemake.input, Path(output.replicates), Path(output.summary))
