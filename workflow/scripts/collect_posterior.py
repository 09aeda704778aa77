from pathlib import Path

from crugp.analysis import stages
from crugp.console import job

with job(snakemake.log[0]):
    stages.collect(
        stages.settings_from(snakemake.params.settings),
        snakemake.wildcards.method,
        Path(snakemake.input.observations),
        Path(snakemake.input.fit),
        [Path(chain) for chain in snakemake.input.chains],
        Path(snakemake.output[0]),
    )
