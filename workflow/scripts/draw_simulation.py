from pathlib import Path

from crugp.study.figures.simulation import draw_simulation
from crugp.workflow.receipts import workflow_job

with workflow_job(snakemake):
    summary, table = Path(snakemake.input.summary), Path(snakemake.output.table)
    draw_simulation(summary, snakemake.params.seed, Path(snakemake.output[0]).parent, table)
