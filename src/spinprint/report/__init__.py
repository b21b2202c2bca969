"""report.html: one file, without scripts, that fetches nothing."""

from spinprint.report.page import render

__all__ = ["render"]
