"""Snakemake's messages, cut to a line a job and a line a failure. Its log file keeps them all."""

import logging
from contextlib import suppress
from pathlib import Path
from typing import Any

from snakemake.logging import format_percentage, logger
from snakemake_interface_logger_plugins.common import LogEvent

from spinprint.pipeline.run import FAILED, REFUSED

_DROPPED_EVENTS = (
    LogEvent.WORKFLOW_STARTED,
    LogEvent.RESOURCES_INFO,
    LogEvent.JOB_STARTED,
    LogEvent.GROUP_INFO,
)
_DROPPED_TEXTS = (
    "--keep-incomplete mode is set",
    "Assuming unrestricted shared filesystem",
    "At least one job did not complete",
    "Building DAG of jobs",
    "Complete log(s)",
    "Conda environments: ignored",
    "Exiting because a job execution failed",
    "Group jobs: inactive",
    "Job failed, going on with independent jobs",
    "Select jobs to execute",
    "Shutting down, this might take some time",
    "Rules with missing metadata",
    "Using shell:",
    "Will exit after finishing currently running jobs",
)
RUNNER = "spinprint.pipeline.run"


def cause_in(log: str) -> str:
    """What a job said as it failed; nothing if it was killed."""
    with suppress(OSError):
        text = Path(log).read_text(encoding="utf-8", errors="replace")
        for mark in (REFUSED, FAILED):
            if f"\n{mark}" in text:
                return mark + text.partition(f"\n{mark}")[2].rstrip()
    return ""


class Console:
    def __init__(self, workflow: Any, on_cluster: bool) -> None:
        self._workflow, self._on_cluster = workflow, on_cluster
        self._titles: dict[int, str] = {}
        self._finished: list[str] = []
        self._said: set[str] = set()
        self._interrupted = False
        logger.addFilter(self._spare_retries)
        for handler in logger.handlers:
            if handler.name == "DefaultStreamHandler" and not workflow.output_settings.verbose:
                handler.addFilter(self._shorten)
                self._stream = handler.stream

    @staticmethod
    def _is_own_failure(fields: dict[str, Any]) -> bool:
        return fields.get("event") == LogEvent.JOB_ERROR and RUNNER in (fields["shellcmd"] or "")

    def _spare_retries(self, record: logging.LogRecord) -> bool:
        """After bad input the build cannot finish, so more memory and time would be wasted."""
        fields = vars(record)
        if self._is_own_failure(fields) and cause_in(fields["log"][0]).startswith(REFUSED):
            for rule in self._workflow.rules:
                rule.restart_times = 0
        return True

    def _shorten(self, record: logging.LogRecord) -> bool:
        line = self._line(vars(record), str(record.msg))
        if line:
            print(line, file=self._stream, flush=True)
        return line is None

    def _line(self, fields: dict[str, Any], text: str) -> str | None:
        """What to say in a message's place; None leaves it as it is."""
        event = fields.get("event")
        if event == LogEvent.JOB_INFO:
            title = self._titles[fields["jobid"]] = fields["rule_msg"] or fields["rule_name"]
            return title if self._workflow.output_settings.dryrun else ""
        if event == LogEvent.JOB_FINISHED:
            self._finished.append(self._titles.get(fields["job_id"], "").strip())
            return ""
        if event == LogEvent.PROGRESS:
            done, total, titles = fields["done"], fields["total"], self._finished
            what = f"a group of {len(titles)}" if len(titles) > 1 else "".join(titles)
            self._finished = []
            return f"{done} of {total} steps ({format_percentage(done, total)}) done: {what}"
        self._interrupted |= text.startswith("Terminating processes on user request")
        if self._interrupted and event in (LogEvent.JOB_ERROR, LogEvent.GROUP_ERROR):
            return ""
        if event == LogEvent.GROUP_ERROR:
            logs = [job["log"][0] for job in fields["job_error_info"] if job["log"]]
            if any(map(cause_in, logs)):
                return ""
            return _silent_end(f"a group of {len(logs)} jobs", fields, fields["aux_logs"])
        if self._is_own_failure(fields):
            return self._failure(fields)
        bare = text.removeprefix("WorkflowError:").strip()
        if " jobs have missing provenance" in text:  # a job's name is its provenance
            return ""
        if event in _DROPPED_EVENTS or bare.startswith(_DROPPED_TEXTS):
            return ""
        return "" if text.startswith("RuleException") and RUNNER in text else None

    def _failure(self, fields: dict[str, Any]) -> str:
        cause = cause_in(fields["log"][0])
        if cause:
            # On this machine the job has said it already.
            new = self._on_cluster and cause not in self._said
            self._said.add(cause)
            return cause if new else ""
        if fields["indent"]:  # a member of a group, which has spoken for it
            return ""
        title = self._titles.get(fields["jobid"], fields["rule_name"]).strip()
        return _silent_end(title, fields, fields["log"][-1:])


def _silent_end(title: str, fields: dict[str, Any], logs: list[str]) -> str:
    reason = fields.get("rule_msg") or "It may have run out of memory, time or disk."
    where = f" See {logs[-1]}" if logs else ""
    return f"{FAILED}{title} did not finish. {reason.strip()}{where}"
