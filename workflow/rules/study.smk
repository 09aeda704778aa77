# The paper's simulation study, and the figures of its theory.

from crugp.execution.code import code_hash
from crugp.study import design, presets

BATCHES = presets.batches(CONFIG.simulation)


def figure_files(folder, names):
    return [f"{folder}/{name}.{suffix}" for name in names for suffix in ("png", "pdf")]


rule score_batch:
    output:
        "results/simulation/work/{batch}.csv",
    log:
        "results/simulation/logs/{batch}.log",
    benchmark:
        "results/simulation/logs/{batch}.tsv"
    wildcard_constraints:
        batch=r"(hmc|kriging)\w+",
    threads: 1
    params:
        batch=lambda wildcards: BATCHES[wildcards.batch].to_json(),
        seed=CONFIG.simulation.seed,
        code=code_hash("crugp.study.methods"),
    script:
        "../scripts/score_batch.py"


rule summarise_simulation:
    input:
        expand(rules.score_batch.output, batch=BATCHES),
    output:
        replicates="results/simulation/replicates.csv",
        summary="results/simulation/summary.csv",
    log:
        "results/simulation/logs/summary.log",
    benchmark:
        "results/simulation/logs/summary.tsv"
    threads: 1
    params:
        code=code_hash("crugp.study.summary"),
    script:
        "../scripts/summarise_simulation.py"


rule compare_holdouts:
    output:
        "results/simulation/holdouts.csv",
    log:
        "results/simulation/logs/holdouts.log",
    benchmark:
        "results/simulation/logs/holdouts.tsv"
    threads: 1
    params:
        seed=CONFIG.simulation.seed,
        code=code_hash("crugp.study.holdouts"),
    script:
        "../scripts/compare_holdouts.py"


rule check_samplers:
    """The samplers for known parameters beside NUTS. No target asks for it."""
    output:
        "results/simulation/nuts_check.csv",
    log:
        "results/simulation/logs/nuts_check.log",
    benchmark:
        "results/simulation/logs/nuts_check.tsv"
    threads: 1
    params:
        seed=CONFIG.simulation.seed,
        code=code_hash("crugp.study.nuts_check"),
    script:
        "../scripts/check_samplers.py"


rule draw_simulation:
    input:
        summary=rules.summarise_simulation.output.summary,
    output:
        figure_files("results/simulation/figures", design.SIMULATION_FIGURES),
        table="results/simulation/table1.csv",
    log:
        "results/simulation/logs/figures.log",
    benchmark:
        "results/simulation/logs/figures.tsv"
    threads: 1
    params:
        seed=CONFIG.simulation.seed,
        code=code_hash("crugp.study.figures.simulation"),
    script:
        "../scripts/draw_simulation.py"


rule draw_theory:
    output:
        figure_files("results/theory", design.THEORY_FIGURES),
    log:
        "results/theory/logs/figures.log",
    benchmark:
        "results/theory/logs/figures.tsv"
    threads: 1
    params:
        code=code_hash("crugp.study.figures.theory"),
    script:
        "../scripts/draw_theory.py"


rule simulation:
    """The paper's simulation study, as the `simulation` key sets it."""
    input:
        rules.summarise_simulation.output,
        rules.compare_holdouts.output,
        rules.draw_simulation.output,


rule theory:
    """The figures of the paper's theory."""
    input:
        rules.draw_theory.output,
