"""How the workflow knows that a job's files are the ones asked for.

Snakemake's own records cannot say: it records a failed job's params as done, and trusts a file
of which it has no record. So a job ends by writing a receipt with a digest of its params.
Snakemake removes the receipt when the job starts, and a job without the right one is run.
What a rule writes outside work/ is a result: it stays in place until a new one replaces it.
"""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

from crugp.cli.console import job
from crugp.files import atomic


def require_receipts(workflow: Any) -> None:
    """Give every rule that has a script a receipt, and keep its results through a failure."""
    for rule in workflow.rules:
        if rule.is_script:
            _require_receipt(workflow, rule)


@contextmanager
def workflow_job(snakemake: Any) -> Iterator[None]:
    """Wrap a rule's script: log as `job` does, and write the receipt if all goes well."""
    with job(snakemake.log[0]):
        yield
        with atomic(snakemake.output.receipt) as scratch:
            scratch.write_text(snakemake.params.receipt, encoding="ascii")


def force_unless(workflow: Any, path: str, content: str | None) -> list[str]:
    """For input functions: run the job that makes `path` unless it holds `content`."""
    if content is None or not Path(path).is_file() or Path(path).read_bytes() != content.encode():
        # As --rerun-incomplete does. A file that is merely missing would not start its job.
        workflow.dag.forcefiles.add(path)
    return []


def _require_receipt(workflow: Any, rule: Any) -> None:
    from snakemake.io import IOFile, apply_wildcards, flag

    results = [file for file in rule.output if PurePosixPath(file).parent.name != "work"]
    params = dict(rule.params.items())
    log = PurePosixPath(rule.log[0])
    receipt = str(log.parents[1] / "work" / f"{log.stem}.receipt")

    def digest(wildcards: Any) -> str:
        values = {name: v(wildcards) if callable(v) else v for name, v in params.items()}
        return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()

    def check(wildcards: Any) -> list[str]:
        path, *files = (apply_wildcards(f, dict(wildcards.items())) for f in (receipt, *results))
        is_whole = all(Path(file).exists() for file in files)
        return force_unless(workflow, path, digest(wildcards) if is_whole else None)

    for place, file in enumerate(rule.output):
        if file in results:
            rule.output[place] = IOFile(flag(file.file, "update"), rule=rule)
    rule.set_output(receipt=receipt)
    rule.set_params(receipt=digest)
    rule.set_input(check)
