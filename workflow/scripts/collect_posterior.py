from pathlib import Path

from crugp.analysis import jobs
from crugp.workflow.receipts import workflow_job

with workflow_job(snakemake):
    jobs.collect(
        jobs.settings_from(snakemake.params.settings),
        snakemake.wildcards.method,
        Path(snakemake.input.observations),
        Path(snakemake.input.fit),
        Path(snakemake.input.chains[0]),
        Path(snakemake.output[0]),
    )
