from pathlib import Path

from crugp.analysis import stages
from crugp.console import job

with job(snakemake.log[0]):
    stages.prepare(stages.settings_from(snakemake.params.settings), Path(snakemake.output[0]))
