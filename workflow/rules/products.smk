# From the methods' files to tables, figures and the report.


rule compare_methods:
    input:
        observations="results/{analysis}/observations.nc",
        fields=for_each_method("results/{analysis}/{method}.nc"),
        summaries=for_each_method("results/{analysis}/work/{method}_summary.npz"),
    output:
        differences="results/{analysis}/differences.nc",
        parameters="results/{analysis}/parameters.csv",
        scores="results/{analysis}/scores.csv",
        calibration="results/{analysis}/calibration.csv",
        variogram="results/{analysis}/variogram.csv",
    log:
        "results/{analysis}/logs/compare.log",
    benchmark:
        "results/{analysis}/logs/compare.tsv"
    threads: 1
    params:
        settings=settings_for("predict"),
        methods=methods_of,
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
    threads: 1
    params:
        settings=settings_for("predict"),
        results=results_of,
        methods=methods_of,
        code=code_hash("output/figures"),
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
        code=code_hash("output/report.py", "output/report.html.j2"),
    script:
        "../scripts/write_report.py"
