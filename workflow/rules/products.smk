# From the methods' files to tables, figures and the report.


def hindcast_of(wildcards):
    """Its settings, or nothing if none is asked for."""
    analysis = analysis_of(wildcards)
    return analysis.for_hindcast().model_dump_json() if analysis.hindcast else ""


def hindcast_file(wildcards):
    return [f"results/{wildcards.analysis}/work/hindcast.npz"] * bool(hindcast_of(wildcards))


def persistences_of(wildcards):
    analysis = analysis_of(wildcards)
    if not analysis.monthly or len(analysis.months or range(12)) < 12:
        return []
    return for_each_method("results/{analysis}/work/{method}_persistence.npz")(wildcards)


rule run_hindcast:
    input:
        learning_sources_of,
    output:
        "results/{analysis}/work/hindcast.npz",
    log:
        "results/{analysis}/logs/hindcast.log",
    benchmark:
        "results/{analysis}/logs/hindcast.tsv"
    # A fault in its years is then found early.
    priority: 1
    threads: lambda wildcards: threads_of(wildcards, for_hindcasting)
    params:
        settings=hindcast_of,
        code=LEARNING_CODE + code_hash("text.py"),
    script:
        "../scripts/run_hindcast.py"


rule average_years:
    input:
        field="results/{analysis}/{method}.nc",
        fit=fit_of,
    output:
        # It also writes {method}_annual.nc, if the record has a complete year.
        "results/{analysis}/work/{method}_persistence.npz",
    log:
        "results/{analysis}/logs/{method}_annual.log",
    benchmark:
        "results/{analysis}/logs/{method}_annual.tsv"
    threads: series_threads
    params:
        settings=settings_for("predict"),
        code=FITTING_CODE,
    script:
        "../scripts/average_years.py"


rule compare_methods:
    input:
        observations="results/{analysis}/observations.nc",
        fields=for_each_method("results/{analysis}/{method}.nc"),
        summaries=for_each_method("results/{analysis}/work/{method}_summary.npz"),
        persistences=persistences_of,
        hindcast=hindcast_file,
    output:
        differences="results/{analysis}/differences.nc",
        parameters="results/{analysis}/parameters.csv",
        scores="results/{analysis}/scores.csv",
        calibration="results/{analysis}/calibration.csv",
        variogram="results/{analysis}/variogram.csv",
        zone_scores="results/{analysis}/zone_scores.csv",
        coverage_map="results/{analysis}/coverage_map.csv",
        far_misses="results/{analysis}/far_misses.csv",
    log:
        "results/{analysis}/logs/compare.log",
    benchmark:
        "results/{analysis}/logs/compare.tsv"
    threads: 1
    params:
        settings=settings_for("predict"),
        methods=methods_of,
        hindcast=hindcast_of,
    script:
        "../scripts/compare_methods.py"


rule draw_figures:
    input:
        rules.compare_methods.output,
        for_each_method("results/{analysis}/{method}_posterior.nc", among=("hmc", "hmc0")),
    output:
        # Which other figures there are depends on the results.
        data="results/{analysis}/figures/data.png",
    log:
        "results/{analysis}/logs/draw.log",
    benchmark:
        "results/{analysis}/logs/draw.tsv"
    threads: 2
    params:
        settings=settings_for("predict"),
        results=results_of,
        methods=methods_of,
        code=code_hash("output/figures", "output/findings.py"),
    script:
        "../scripts/draw_figures.py"


rule write_report:
    input:
        rules.draw_figures.output,
    output:
        "results/{analysis}/report.html",
    log:
        "results/{analysis}/logs/report.log",
    benchmark:
        "results/{analysis}/logs/report.tsv"
    threads: 1
    params:
        settings=settings_for("predict"),
        results=results_of,
        methods=methods_of,
        code=code_hash("output/report", "output/findings.py"),
    script:
        "../scripts/write_report.py"
