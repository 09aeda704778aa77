from pathlib import Path

from crugp.analysis import jobs
from crugp.workflow.receipts import workflow_job

# Dask's workers import this file again.
if __name__ == "__main__":
    with workflow_job(snakemake):
        jobs.fit(
            jobs.settings_from(snakemake.params.settings),
            snakemake.wildcards.method,
            Path(snakemake.input.observations),
            Path(snakemake.output[0]),
            jobs.runner_for(
                Path(snakemake.output[0]), snakemake.threads, snakemake.config.get("scheduler")
            ),
        )
