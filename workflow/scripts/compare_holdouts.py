from pathlib import Path

from crugp.study.holdouts import compare_layouts
from crugp.study.summary import write_table
from crugp.workflow.receipts import workflow_job

with workflow_job(snakemake):
    write_table(compare_layouts(snakemake.params.seed), Path(snakemake.output[0]))
