# Untested on a real cluster. Needs `pip install snakemake-executor-plugin-slurm`.
# Use it as `snakemake --profile workflow/profiles/slurm`, adding your account and partition.
executor: slurm
jobs: 200
latency-wait: 60
default-resources:
  mem_mb: 4000
  runtime: 240
set-resources:
  fit_parameters:
    mem_mb: 16000
  predict_field:
    mem_mb: 16000
  sample_chain:
    runtime: 1440
