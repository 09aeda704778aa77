from pathlib import Path

from crugp.analysis import jobs
from crugp.workflow.receipts import workflow_job

# Dask's workers import this file again.
if __name__ == "__main__":
    with workflow_job(snakemake):
        output = Path(snakemake.output[0])
        jobs.average_years(
            jobs.settings_from(snakemake.params.settings),
            snakemake.wildcards.method,
            Path(snakemake.input.field).parent,
            Path(snakemake.input.fit),
            output,
            jobs.runner_for(output, snakemake.threads, snakemake.config.get("scheduler")),
        )
