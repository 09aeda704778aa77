from pathlib import Path

from crugp.console import job
from crugp.study.holdouts import compare_layouts
from crugp.study.summary import write_table

with job(snakemake.log[0]):
    write_table(compare_layouts(snakemake.params.seed), Path(snakemake.output[0]))
