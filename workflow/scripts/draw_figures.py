from pathlib import Path

from crugp.console import job
from crugp.output.figures.draw import draw_all

with job(snakemake.log[0]):
    draw_all(Path(snakemake.output.data).parents[1], snakemake.params.methods)
