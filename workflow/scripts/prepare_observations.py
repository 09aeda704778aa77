from pathlib import Path

from crugp.analysis import stages
from crugp.receipts import workflow_job

with workflow_job(snakemake):
    stages.prepare(stages.settings_from(snakemake.params.settings), Path(snakemake.output[0]))
