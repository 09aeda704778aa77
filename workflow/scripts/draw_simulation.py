from pathlib import Path

from crugp.receipts import workflow_job
from crugp.study.figures.simulation import draw_simulation

with workflow_job(snakemake):
    summary, table = Path(snakemake.input.summary), Path(snakemake.output.table)
    draw_simulation(summary, snakemake.params.seed, Path(snakemake.output[0]).parent, table)
