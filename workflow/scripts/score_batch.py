from pathlib import Path

from crugp.receipts import workflow_job
from crugp.study.design import Batch
from crugp.study.methods import run_batch

with workflow_job(snakemake):
    batch = Batch.from_json(snakemake.params.batch)
    run_batch(batch, snakemake.params.seed, Path(snakemake.output[0]))
