from pathlib import Path

from crugp.analysis import jobs
from crugp.workflow.receipts import workflow_job

# Dask's workers import this file again.
if __name__ == "__main__":
    with workflow_job(snakemake):
        output = Path(snakemake.output[0])
        runner = jobs.runner_for(output, snakemake.threads, snakemake.config.get("scheduler"))
        jobs.hindcast(jobs.settings_from(snakemake.params.settings), output, runner)
