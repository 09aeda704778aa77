from pathlib import Path

from crugp.data.fetch.download import fetch
from crugp.data.fetch.inputs import copy_state
from crugp.workflow.receipts import workflow_job

with workflow_job(snakemake):
    fetch(snakemake.params.source)
    Path(snakemake.output[0]).write_text(copy_state(snakemake.params.source), encoding="utf-8")
