from pathlib import Path

from crugp.analysis import jobs
from crugp.output.figures.draw import draw_all
from crugp.workflow.receipts import workflow_job

# The process that draws the charts imports this file again.
if __name__ == "__main__":
    with workflow_job(snakemake):
        folder = Path(snakemake.output.data).parents[1]
        jobs.check_results(
            jobs.settings_from(snakemake.params.settings), folder, snakemake.params.results
        )
        draw_all(folder, snakemake.params.methods, snakemake.threads)
