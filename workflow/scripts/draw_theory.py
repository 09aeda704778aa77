from pathlib import Path

from crugp.study.figures.theory import draw_theory
from crugp.workflow.receipts import workflow_job

with workflow_job(snakemake):
    draw_theory(Path(snakemake.output[0]).parent)
