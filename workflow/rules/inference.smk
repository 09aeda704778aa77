# From observations.nc to each method's file.


rule learn_covariance:
    input:
        learning_sources_of,
    output:
        "results/{analysis}/covariance.nc",
    log:
        "results/{analysis}/logs/learn.log",
    benchmark:
        "results/{analysis}/logs/learn.tsv"
    threads: lambda wildcards: threads_of(wildcards, for_learning)
    params:
        settings=settings_for("learn"),
        code=LEARNING_CODE,
    script:
        "../scripts/learn_covariance.py"


rule fit_parameters:
    input:
        observations="results/{analysis}/observations.nc",
        covariance=covariance_of,
    output:
        "results/{analysis}/work/{method}_fit.npz",
    log:
        "results/{analysis}/logs/{method}_fit.log",
    benchmark:
        "results/{analysis}/logs/{method}_fit.tsv"
    threads: lambda wildcards: threads_of(wildcards, for_fitting, values_of(wildcards))
    params:
        settings=settings_for("fit"),
        code=FITTING_CODE,
    script:
        "../scripts/fit_parameters.py"


rule sample_chain:
    input:
        observations="results/{analysis}/observations.nc",
        covariance=covariance_of,
        fit=fit_of,
    output:
        "results/{analysis}/work/{method}_chains.npz",
    log:
        "results/{analysis}/logs/{method}_chains.log",
    benchmark:
        "results/{analysis}/logs/{method}_chains.tsv"
    threads: sampling_threads
    params:
        settings=settings_for("sample"),
        code=FITTING_CODE,
    script:
        "../scripts/sample_chain.py"


rule predict_field:
    input:
        observations="results/{analysis}/observations.nc",
        covariance=covariance_of,
        fit=fit_of,
        chains=chains_of,
        targets=lambda wildcards: target_files(analysis_of(wildcards)),
    output:
        field="results/{analysis}/{method}.nc",
        summary="results/{analysis}/work/{method}_summary.npz",
    log:
        "results/{analysis}/logs/{method}_predict.log",
    benchmark:
        "results/{analysis}/logs/{method}_predict.tsv"
    # Kriging's maps, and any fault in a target, then come before the chains.
    priority: 1
    threads: predicting_threads
    params:
        settings=settings_for("predict"),
        code=FITTING_CODE + code_hash("output/datasets.py", "output/writing.py"),
    script:
        "../scripts/predict_field.py"


rule collect_posterior:
    input:
        observations="results/{analysis}/observations.nc",
        covariance=covariance_of,
        fit=fit_of,
        chains=chains_of,
    output:
        "results/{analysis}/{method}_posterior.nc",
    log:
        "results/{analysis}/logs/{method}_posterior.log",
    benchmark:
        "results/{analysis}/logs/{method}_posterior.tsv"
    threads: 1
    params:
        settings=settings_for("predict"),
        code=code_hash("output/draws.py"),
    script:
        "../scripts/collect_posterior.py"
