from pathlib import Path

from crugp.study.design import Batch
from crugp.study.methods import run_batch
from crugp.workflow.receipts import workflow_job

with workflow_job(snakemake):
    batch = Batch.from_json(snakemake.params.batch)
    run_batch(batch, snakemake.params.seed, Path(snakemake.output[0]))
