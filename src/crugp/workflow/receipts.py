"""How the workflow knows that a job's files are the ones asked for.

Snakemake's own records cannot say. They go by the times of files, record a failed job's params as
done, and trust a file of which they have no record. So a job ends by writing a receipt: what its
files were made from, and the checksum of each. Snakemake removes the receipt when the job starts,
and a job is run unless its receipt still holds.

What a rule writes outside work/ is a result: it stays in place until a new one replaces it.
"""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

from crugp.cli.console import job
from crugp.data.fetch.checksums import sha256_of_each
from crugp.errors import InputError
from crugp.files import atomic

# Named JSON values, which together decide a job's files.
MadeFrom = dict[str, Any]


def write_receipt(path: Path, made_from: MadeFrom, files: Iterable[Path]) -> None:
    """Record a job's success. Its `files` lie under the folder that holds the receipt's work/."""
    folder = path.parents[1]
    paths = sorted(files)
    names = [file.relative_to(folder).as_posix() for file in paths]
    checksums = dict(zip(names, sha256_of_each(paths), strict=True))
    with atomic(path) as scratch:
        content = json.dumps({"made_from": made_from, "files": checksums}, indent=1)
        scratch.write_text(content, encoding="ascii")


def why_out_of_date(path: Path, made_from: MadeFrom) -> str | None:
    """Say why the receipt at `path` does not vouch for its job's files, or give None if it does."""
    folder = path.parents[1]
    try:
        receipt = json.loads(path.read_bytes())
        recorded = dict(receipt["made_from"])
        checksums = {folder / name: checksum for name, checksum in receipt["files"].items()}
    except (OSError, ValueError, KeyError, TypeError):
        return f"{path} is missing, so its job did not finish"
    subject = next(iter(checksums), path)
    for key in made_from | recorded:
        was = json.dumps(recorded.get(key))
        wanted = json.dumps(made_from.get(key))
        if was != wanted:
            return f"{subject} was made with {key}: {was}, but {wanted} is asked for"
    for file in checksums:
        if not file.is_file():
            return f"{file} is missing"
    for file, checksum in zip(checksums, sha256_of_each(list(checksums)), strict=True):
        if checksum != checksums[file]:
            return f"{file} has changed since it was made"
    return None


def receipt_beside(log: str) -> str:
    """The receipt of the job with this log.

    >>> receipt_beside("results/mine/logs/{method}_fit.log")
    'results/mine/work/{method}_fit.receipt'
    """
    path = PurePosixPath(log)
    return str(path.parents[1] / "work" / f"{path.stem}.receipt")


def require_receipts(
    workflow: Any, made_from: Mapping[str, Callable[[Any], MadeFrom]] | None = None
) -> None:
    """Give every rule that does work a receipt, and keep its results through a failure.

    `made_from` has a function of the wildcards under the name of each stage's rule. Any other rule
    that has a script goes by its params.
    """
    for rule in workflow.rules:
        if made_from and rule.name in made_from:
            _require_receipt(workflow, rule, made_from[rule.name])
        elif rule.is_script:
            _require_receipt(workflow, rule, partial(_params_of, dict(rule.params.items())))


@contextmanager
def workflow_job(snakemake: Any) -> Iterator[None]:
    """Wrap the script of a rule that goes by its params: log, and write the receipt on success."""
    with job(snakemake.log[0]):
        yield
        receipt = Path(snakemake.output.receipt)
        files = set(map(Path, snakemake.output)) - {receipt}
        write_receipt(receipt, dict(snakemake.params.items()), files)


def force(workflow: Any, path: str) -> None:
    """For input functions: run the job that makes `path`, whatever the files' times say."""
    try:
        # As --rerun-incomplete does. A file that is merely missing would not start its job.
        workflow.dag.forcefiles.add(path)
    except AttributeError:
        raise InputError(
            "This Snakemake cannot be told which results are out of date. Install the version in "
            "crugp's constraints.txt, or use `crugp interpolate`, which needs none."
        ) from None


def _params_of(params: dict[str, Any], wildcards: Any) -> MadeFrom:
    return {name: value(wildcards) if callable(value) else value for name, value in params.items()}


def _require_receipt(workflow: Any, rule: Any, made_from: Callable[[Any], MadeFrom]) -> None:
    """Add the receipt to a rule's outputs, and the check of it to its inputs."""
    from snakemake.io import IOFile, apply_wildcards, flag

    receipt = receipt_beside(rule.log[0])

    def force_unless_vouched_for(wildcards: Any) -> list[str]:
        path = apply_wildcards(receipt, dict(wildcards.items()))
        if why_out_of_date(Path(path), made_from(wildcards)):
            force(workflow, path)
        return []

    for place, file in enumerate(rule.output):
        if PurePosixPath(file).parent.name != "work":
            rule.output[place] = IOFile(flag(file.file, "update"), rule=rule)
    rule.set_output(receipt=receipt)
    rule.set_input(force_unless_vouched_for)
