from pathlib import Path

from crugp.analysis import jobs
from crugp.workflow.receipts import workflow_job

with workflow_job(snakemake):
    jobs.prepare(
        jobs.settings_from(snakemake.params.settings),
        Path(snakemake.output[0]),
        jobs.analysis_in(snakemake.config, snakemake.wildcards.analysis),
    )
    jobs.write_size(Path(snakemake.output[0]), Path(snakemake.output.most_values))
