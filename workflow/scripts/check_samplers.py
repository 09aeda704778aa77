from pathlib import Path

from crugp.study.nuts_check import compare_cells
from crugp.study.summary import write_table
from crugp.workflow.receipts import workflow_job

with workflow_job(snakemake):
    write_table(compare_cells(snakemake.params.seed), Path(snakemake.output[0]))
