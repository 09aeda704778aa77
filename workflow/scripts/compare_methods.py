from pathlib import Path

from crugp.analysis import stages
from crugp.receipts import workflow_job

with workflow_job(snakemake):
    stages.compare(
        stages.settings_from(snakemake.params.settings),
        Path(snakemake.input.observations).parent,
        dict(zip(snakemake.params.methods, map(Path, snakemake.input.summaries), strict=True)),
    )
