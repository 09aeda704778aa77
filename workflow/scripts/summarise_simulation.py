from pathlib import Path

from crugp.study.summary import write_summary
from crugp.workflow.receipts import workflow_job

with workflow_job(snakemake):
    output = snakemake.output
    write_summary(snakemake.input, Path(output.replicates), Path(output.summary))
