"""The `crugp` command, and what it shows in a terminal."""

from crugp.cli.commands import main

__all__ = ["main"]
