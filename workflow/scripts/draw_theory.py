from pathlib import Path

from crugp.console import job
from crugp.study.figures.theory import draw_theory

with job(snakemake.log[0]):
    draw_theory(Path(snakemake.output[0]).parent)
