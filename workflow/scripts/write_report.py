from pathlib import Path

from crugp.analysis import jobs
from crugp.output.report import write_report
from crugp.workflow.receipts import workflow_job

with workflow_job(snakemake):
    folder = Path(snakemake.output[0]).parent
    jobs.check_results(
        jobs.settings_from(snakemake.params.settings), folder, snakemake.params.results
    )
    write_report(folder, snakemake.params.methods)
