from pathlib import Path

from crugp.receipts import workflow_job
from crugp.study.nuts_check import compare_cells
from crugp.study.summary import write_table

with workflow_job(snakemake):
    write_table(compare_cells(snakemake.params.seed), Path(snakemake.output[0]))
