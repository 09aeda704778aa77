"""Turning Snakemake's events and the jobs' own logs into progress, warnings and an ending."""

import logging
import os
import re
import sys
import threading
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from types import ModuleType
from typing import Any, Self

from snakemake.logging import DefaultFilter, DefaultFormatter
from snakemake_interface_logger_plugins.base import LogHandlerBase
from snakemake_interface_logger_plugins.common import LogEvent
from snakemake_interface_logger_plugins.registry import LoggerPluginRegistry

from crugp.cli.console import INTERRUPTED, discard_output
from crugp.cli.terminal import failures
from crugp.cli.terminal.headlines import headline
from crugp.cli.terminal.job_logs import JobLog, Message
from crugp.cli.terminal.screen import ProgressDisplay

_POLL_SECONDS = 0.5  # Quick enough to look live, and no load on a cluster's file system.
# Snakemake's remarks that all is well, and that a result outlives a failed job, as ours must.
_EXPECTED = re.compile(
    "Assuming unrestricted|MinJobAge .* should work|Restored previous version|Cannot restore"
    "|Warning: the following output|--keep-incomplete mode"
)
_USUAL = DefaultFilter(None, debug_dag=False, verbose=False, dryrun=False, printshellcmds=False)


@dataclass
class _RunningJob:
    """A job that has started, with the errors that its log has given so far."""

    rule: str
    started: float
    log: JobLog | None
    shows_notes: bool
    errors: list[str] = field(default_factory=list)


class Watcher:
    """Once jobs are to run, all that Snakemake and they print goes to the full log.

    Until then it goes to the terminal, so that `--dag` or `--summary` is left as it is.
    """

    def __init__(self, *, quiet: bool, keeps_going: bool) -> None:
        self.is_interrupted = False
        self._quiet = quiet
        self._keeps_going = keeps_going
        self._has_given_up = False
        self._streams = {number: os.dup(number) for number in (1, 2)}
        terminal = os.fdopen(os.dup(2), "w", encoding=sys.stderr.encoding, errors="replace")
        self._screen = ProgressDisplay(terminal, quiet=quiet)
        self._folder = Path.cwd()
        self._full_log: Path | None = None
        self._names_folders = False
        self._running: dict[int, _RunningJob] = {}
        self._failures: dict[int, str] = {}
        self._faults: list[str] = []
        self._said: set[str] = set()
        self._lock = threading.Lock()
        self._ended = threading.Event()

    def register(self) -> str:
        """Become a logger plugin, and give its name. An editable install could offer none."""
        watcher = self

        class LogHandler(LogHandlerBase):
            writes_to_stream = has_filter = True
            writes_to_file = has_formatter = needs_rulegraph = False

            def emit(self, record: logging.LogRecord) -> None:
                with watcher._lock:
                    watcher._hear_or_give_up(record)

        plugin = ModuleType("crugp")
        vars(plugin)["LogHandler"] = LogHandler
        LoggerPluginRegistry().register_plugin("crugp", plugin)
        return "crugp"

    def __enter__(self) -> Self:
        threading.Thread(target=self._keep_polling, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._ended.set()
            self._screen.clear()
            _redirect(self._streams)

    def conclude(self, has_succeeded: bool) -> None:
        """End with each report's scores, and with the cause if the run failed."""
        if self.is_interrupted or self._has_given_up:
            return
        if self._full_log and (has_succeeded or self._failures):
            try:
                self._show_results(has_succeeded)
            except BrokenPipeError:
                discard_output()
            except (ImportError, AttributeError, TypeError):  # Snakemake has changed inside.
                self._screen.say("crugp: the results are in results/")
        if not has_succeeded:
            where = os.path.relpath(self._full_log) if self._full_log else "shown by --full-log"
            self._screen.say(f"crugp: the run failed. The full log is {where}")
            causes = list(self._failures.values()) or self._faults[:1] or ["It was stopped."]
            if self._full_log and not self._screen.total:
                causes = causes + failures.of_rival(self._folder)
            for cause in dict.fromkeys(failures.of_full_disk(self._folder) or causes):
                self._screen.say(f"crugp: error: {cause}")

    def _hear_or_give_up(self, record: logging.LogRecord) -> None:
        """If Snakemake's records are not as expected, show them plainly from then on."""
        if not self._has_given_up:
            try:
                self._hear(record)
            except OSError:
                pass  # A full disk or a closed pipe. The run's end says so if it matters.
            except Exception:
                self._has_given_up = True
                self._ended.set()
                self._screen.clear()
                _redirect(self._streams)
        if self._has_given_up and record.levelno >= logging.INFO:
            self._screen.say(record.getMessage())

    def _hear(self, record: Any) -> None:
        """Act on one of Snakemake's records, and copy it to the full log."""
        event = getattr(record, "event", None)
        if event == LogEvent.WORKFLOW_STARTED:
            self._open_full_log()
        is_news = not _EXPECTED.match(record.msg)
        is_shown = self._full_log or (is_news and event != LogEvent.ERROR and not self._quiet)
        if is_shown and record.msg != "None" and _USUAL.filter(record):
            with suppress(OSError):
                print(DefaultFormatter().format(record), file=sys.stderr, flush=True)
        if event == LogEvent.RUN_INFO:
            self._screen.total = record.stats["total"]
            logs = (JobLog(Path(log)) for job in list(_workflow().dag.jobs) for log in job.log)
            self._names_folders = len({log.folder for log in logs}) > 1
        elif event == LogEvent.JOB_INFO:
            log = JobLog(self._folder / record.log[0], record.created) if record.log else None
            # The scores' notes would only repeat the ending.
            shows_notes = not (self._quiet or any("/scores.csv" in file for file in record.output))
            self._running[record.jobid] = _RunningJob(
                record.rule_name, record.created, log, shows_notes
            )
            self._failures.pop(record.jobid, None)  # This is a retry.
        elif event == LogEvent.JOB_FINISHED and (job := self._end(record.job_id)):
            self._screen.finished(self._name(job), record.created - job.started)
        elif event == LogEvent.JOB_ERROR and (job := self._end(record.jobid)):
            cause = "\n".join(job.errors) or failures.of_job(record.rule_msg, record.log[1:])
            self._failures[record.jobid] = text = f"{self._name(job, in_full=True)}: {cause}"
            # A job may hear Ctrl-C, and end, before this process has handled it.
            is_news = not self.is_interrupted and INTERRUPTED not in job.errors
            if (self._running or self._keeps_going) and is_news:
                self._say_once(f"crugp: error: {text}")  # The end may be hours away.
        elif event == LogEvent.ERROR:
            self._faults.append(failures.of_workflow(record.exception, record.msg))
        elif self._full_log and record.levelno == logging.WARNING and is_news:
            self._say_once(f"crugp: warning: Snakemake: {record.msg.strip()}")

    def _open_full_log(self) -> None:
        """Send all that this process and its jobs print to a new file in .snakemake/log."""
        self._folder = Path.cwd()  # `--directory` has taken effect by now.
        path = self._folder / f".snakemake/log/{datetime.now():%Y-%m-%dT%H%M%S.%f}.crugp.log"
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("ab") as file:
            _redirect(dict.fromkeys(self._streams, file.fileno()))
        self._full_log = path

    def _keep_polling(self) -> None:
        """Relay the running jobs' messages and progress, until the run ends."""
        while not self._ended.wait(_POLL_SECONDS):
            with self._lock:
                if self._running and not self._ended.is_set():
                    jobs = self._running.values()
                    for job in jobs:
                        self._read(job)
                    states = [(self._name(j), j.log.progress() if j.log else "") for j in jobs]
                    states.sort(key=lambda state: not state[1])  # The others may be in a queue.
                    self._screen.running([" ".join(state).strip() for state in states])

    def _end(self, number: int) -> _RunningJob | None:
        if job := self._running.pop(number, None):
            self._read(job)
        return job

    def _read(self, job: _RunningJob) -> None:
        if job.log is None:
            return
        for message in job.log.news():
            if message.level == "critical":
                job.errors.append(message.text.partition("\n")[0])  # A traceback follows.
            elif message.level == "error":
                job.errors.append(message.text)
            elif message.level == "warning" or job.shows_notes:
                self._relay(message, job.log)

    def _relay(self, message: Message, log: JobLog) -> None:
        kind = "warning: " if message.level == "warning" else ""
        folder = f"{log.folder.name.lstrip('.')}: " if self._names_folders else ""
        self._say_once(f"crugp: {kind}{folder}{message.text.removeprefix(folder)}")

    def _say_once(self, line: str) -> None:
        if line not in self._said:
            self._said.add(line)
            self._screen.say(line)

    def _name(self, job: _RunningJob, *, in_full: bool = False) -> str:
        """A job goes by its log's name, which tells one method from another."""
        if job.log is None:
            return job.rule
        folder = f"{job.log.folder.name.lstrip('.')}/" if in_full or self._names_folders else ""
        return folder + job.log.path.stem

    def _show_results(self, has_succeeded: bool) -> None:
        """Print the reports that are up to date. An earlier run's outlives a failure, unshown."""
        workflow = _workflow()
        dag = workflow.dag
        analyses = workflow.globals["CONFIG"].analyses
        done = [job for job in dag.jobs if job.log and (dag.finished(job) or not dag.needrun(job))]
        logs = [JobLog(self._folder / job.log[0]) for job in done]
        if not self._screen.total:
            self._names_folders = len({log.folder for log in logs}) > 1
            self._screen.say("crugp: Nothing to be done. The results are up to date.")
        folders = sorted({log.folder for log in logs})
        made = {self._folder / file for job in done for file in job.output}
        for log in logs:
            # An earlier run's warning holds for as long as its result does.
            if has_succeeded or log.folder / "report.html" in made:
                for message in log.news():
                    if message.level == "warning":
                        self._relay(message, log)
        for folder in folders:
            report = folder / "report.html"
            if report in made and (folder / "scores.csv").is_file():  # `--touch` makes nothing.
                analysis = analyses[folder.name]
                ending = headline(report, analysis.level, analysis.covariance == "learned")
                print(f"\n{ending}", flush=True)
            elif has_succeeded and not folder.name.startswith("."):
                print(f"\nResults: {os.path.relpath(folder)}", flush=True)


def _workflow() -> Any:
    """Snakemake's workflow. Its events name only the jobs that run, but all have results."""
    from snakemake.workflow import workflow

    return workflow


def _redirect(streams: dict[int, int]) -> None:
    """Point each file descriptor at another's file."""
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError):
            stream.flush()
    for number, to in streams.items():
        os.dup2(to, number)
