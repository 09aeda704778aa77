# From a source to observations.nc.
#
# In every rule, update() keeps the earlier output until a new one replaces it.


rule download_source:
    output:
        "data/raw/{file}",
    log:
        "data/raw/logs/{file}.log",
    benchmark:
        "data/raw/logs/{file}.tsv"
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
        lambda wildcards: source_files(analysis_of(wildcards)),
    output:
        update("results/{analysis}/observations.nc"),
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
