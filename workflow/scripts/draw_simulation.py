from pathlib import Path

from crugp.console import job
from crugp.study.figures.simulation import draw_simulation

with job(snakemake.log[0]):
    summary, table = Path(snakemake.input.summary), Path(snakemake.output.table)
    draw_simulation(summary, snakemake.params.seed, Path(snakemake.output[0]).parent, table)
