from pathlib import Path

from crugp.console import job
from crugp.study.design import Batch
from crugp.study.methods import run_batch

with job(snakemake.log[0]):
    batch = Batch.from_json(snakemake.params.batch)
    run_batch(batch, snakemake.params.seed, Path(snakemake.output[0]))
