from pathlib import Path

from crugp.analysis import jobs
from crugp.workflow.receipts import workflow_job

with workflow_job(snakemake):
    jobs.compare(
        jobs.settings_from(snakemake.params.settings),
        Path(snakemake.input.observations).parent,
        dict(zip(snakemake.params.methods, map(Path, snakemake.input.summaries), strict=True)),
        [Path(path) for path in snakemake.input.persistences],
        next(((Path(path), snakemake.params.hindcast) for path in snakemake.input.hindcast), None),
    )
