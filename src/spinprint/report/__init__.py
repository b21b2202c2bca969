"""report.html."""

from html import escape

from spinprint.dictionary.reader import Dictionary
from spinprint.dictionary.summary import summarise


def render(dictionary: Dictionary, stage_seconds: dict[str, float]) -> str:
    return f"<!doctype html><meta charset=utf-8><pre>{escape(summarise(dictionary))}</pre>"
