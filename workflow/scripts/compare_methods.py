from pathlib import Path

from crugp.analysis import stages
from crugp.console import job

with job(snakemake.log[0]):
    stages.compare(
        stages.settings_from(snakemake.params.settings),
        Path(snakemake.input.observations).parent,
        dict(zip(snakemake.params.methods, map(Path, snakemake.input.summaries), strict=True)),
    )
