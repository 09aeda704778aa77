from pathlib import Path

from crugp.receipts import workflow_job
from crugp.study.figures.theory import draw_theory

with workflow_job(snakemake):
    draw_theory(Path(snakemake.output[0]).parent)
