"""`report.html`: one self-contained page that sums up an analysis."""

from crugp.output.report.page import write_report

__all__ = ["write_report"]
