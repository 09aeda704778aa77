# Worker processes import this file again, and need none of it.
if __name__ == "__main__":
    from crugp.workflow.jobs import run_job

    run_job(snakemake)
