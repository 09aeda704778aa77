# From a catalogue name or a URL to a copy in data/raw.

from crugp.data.fetch.download import cache_path
from crugp.data.fetch.inputs import copy_state, downloads_of
from crugp.workflow.receipts import force

DOWNLOADS = {
    cache_path(source).name: source
    for settings in CONFIG.analyses.values()
    for source in downloads_of(settings)
}
COPY_NOTE = "results/.downloads/work/{file}.copy"


def check_copy(wildcards):
    """A copy that was deleted is downloaded again, and one that was replaced is checked again."""
    note = Path(COPY_NOTE.format(file=wildcards.file))
    if not note.is_file() or note.read_text("utf-8") != copy_state(DOWNLOADS[wildcards.file]):
        force(workflow, str(note))
    return []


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
