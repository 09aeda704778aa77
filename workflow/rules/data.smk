# From a source to observations.nc.


# The copy in data/raw may be the user's own, so it is no output: Snakemake would delete it.
rule download_source:
    input:
        check_copy,
    output:
        COPY_NOTE,
    log:
        "results/.downloads/logs/{file}.log",
    benchmark:
        "results/.downloads/logs/{file}.tsv"
    wildcard_constraints:
        file="|".join(map(re.escape, DOWNLOADS)),
    localrule: True
    threads: 1
    params:
        source=lambda wildcards: DOWNLOADS[wildcards.file],
    script:
        "../scripts/download_source.py"


rule prepare_observations:
    input:
        sources_of,
    output:
        "results/{analysis}/observations.nc",
        most_values="results/{analysis}/work/size.txt",
    log:
        "results/{analysis}/logs/prepare.log",
    benchmark:
        "results/{analysis}/logs/prepare.tsv"
    threads: 1
    params:
        settings=settings_for("prepare"),
        code=code_hash("data", "text.py"),
    script:
        "../scripts/prepare_observations.py"
