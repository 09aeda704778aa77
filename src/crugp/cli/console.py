"""How commands and workflow jobs talk: a plain log, and errors without tracebacks."""

import logging
import os
import sys
import traceback
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from crugp.errors import InputError
from crugp.files import NO_ROOM
from crugp.text import printable

# Set in the environment of jobs whose progress `crugp run` shows.
WATCHED = "CRUGP_WATCHED"
INTERRUPTED = "Interrupted. The same command carries on from the finished work."
FREE_SOME_SPACE = "The disk or your quota is full. Free some space, and run the command again."


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        kind = f"{record.levelname.lower()}: " if record.levelno > logging.INFO else ""
        # Messages quote names from the user's files, which a terminal must not obey.
        return f"crugp: {kind}{printable(record.getMessage())}"


@contextmanager
def job(log_file: str | Path | None = None, *, quiet: bool = False) -> Iterator[None]:
    """Log to the terminal and perhaps a file, and exit with a short message on bad input."""
    log = logging.getLogger("crugp")
    handlers: list[logging.Handler] = [logging.StreamHandler()]
    if log_file:
        handlers.append(logging.FileHandler(log_file, "w", encoding="utf-8"))
    for handler in handlers:
        handler.setFormatter(_Formatter())
        log.addHandler(handler)
    level = log.level
    log.setLevel(logging.WARNING if quiet else logging.INFO)
    # A log on a full disk or a closed pipe would otherwise print a traceback for each message.
    was_raising = logging.raiseExceptions
    logging.raiseExceptions = False
    try:
        with ExitStack() as stack:
            if log_file and os.environ.get(WATCHED):
                from crugp.progress import reported_in

                stack.enter_context(reported_in(progress_file(log_file)))
            yield
    except InputError as error:
        log.error("%s", error)
        sys.exit(2)
    except BrokenPipeError:
        discard_output()
        sys.exit(141)
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        mend = "Check the path, its permissions and the free space."
        if error.errno in NO_ROOM:
            mend = FREE_SOME_SPACE
        log.error("%s%s. %s", place, error.strerror or error, mend)
        sys.exit(1)
    except MemoryError:
        log.error("Out of memory. Choose a smaller region, a coarser target or fewer members.")
        sys.exit(1)
    except KeyboardInterrupt:
        log.error(INTERRUPTED)
        sys.exit(130)
    except Exception as error:
        if log_file:
            log.removeHandler(handlers[0])  # Python prints the traceback there.
            cause = f"{type(error).__name__}: {error}".partition("\n")[0].rstrip(".")
            log.critical("%s. This is a bug in crugp.\n%s", cause, traceback.format_exc())
        raise
    finally:
        logging.raiseExceptions = was_raising
        log.setLevel(level)
        for handler in handlers:
            log.removeHandler(handler)
            with suppress(OSError):
                handler.close()


def discard_output() -> None:
    """Send the rest of standard output nowhere, once its reader, such as `head`, has gone."""
    with suppress(OSError, ValueError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def progress_file(log_file: str | Path) -> Path:
    """Where a job notes how far it has got, for `crugp run` to show."""
    return Path(log_file).with_suffix(".progress")


def usable_cores() -> int:
    """How many cores this process may use, which in a container may be fewer than there are."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
