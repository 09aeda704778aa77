# Use it as `crugp run --profile slurm`, after `pip install snakemake-executor-plugin-slurm`.
__use_yte__: true
__definitions__:
  - from os import environ
executor: slurm
jobs: 200
latency-wait: 60
# Three nested Snakemakes share one backup of an earlier result, so after a failure the second
# would delete what the first restored. Our jobs leave no half-written file to clean up.
keep-incomplete: true
default-resources:
  mem_mb: max(4000, 1000 * threads)
  runtime: 240
  # The plugin would put its own guesses before these, Slurm's usual variables.
  ?if environ.get("SBATCH_ACCOUNT"):
    slurm_account: ?repr(environ["SBATCH_ACCOUNT"])
  ?if environ.get("SBATCH_PARTITION"):
    slurm_partition: ?repr(environ["SBATCH_PARTITION"])
set-resources:
  learn_covariance:
    mem_mb: 16000
  fit_parameters:
    mem_mb: 16000
  predict_field:
    mem_mb: 16000
  sample_chain:
    runtime: 1440
