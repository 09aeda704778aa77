from pathlib import Path

from crugp.receipts import workflow_job
from crugp.study.holdouts import compare_layouts
from crugp.study.summary import write_table

with workflow_job(snakemake):
    write_table(compare_layouts(snakemake.params.seed), Path(snakemake.output[0]))
