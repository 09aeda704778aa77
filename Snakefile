# The workflow lives in workflow/, which is also what an installed `crugp run` starts.
include: "workflow/Snakefile"
