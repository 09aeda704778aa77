from snakemake.utils import min_version

from crugp.workflow.receipts import require_receipts

min_version("9.24")


include: "workflow/rules/common.smk"
include: "workflow/rules/downloads.smk"
include: "workflow/rules/stages.smk"
include: "workflow/rules/study.smk"


require_receipts(workflow, MADE_FROM)


rule all:
    """The analyses that `run` names."""
    default_target: True
    input:
        expand("results/{analysis}/report.html", analysis=CONFIG.run),


rule paper:
    """Every figure and table of the paper."""
    input:
        "results/paper/report.html",
        rules.theory.input,
        rules.simulation.input,


onstart:
    hold_lock()
