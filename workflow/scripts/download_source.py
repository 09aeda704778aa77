from crugp.console import job
from crugp.data.fetch.download import fetch

with job(snakemake.log[0]):
    fetch(snakemake.params.source)
