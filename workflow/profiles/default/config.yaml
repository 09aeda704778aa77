# A killed run carries on from its finished jobs. Its lock would outlive it, so the workflow
# holds one of its own.
rerun-incomplete: true
nolock: true
scheduler: greedy
# Each stage's rule starts its own process, so Snakemake need not start another round it.
force-use-threads: true
