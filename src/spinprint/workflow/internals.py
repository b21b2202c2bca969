"""All that spinprint asks of Snakemake beyond its documented interfaces.

These may change in a minor release. Each function then gives an answer that lets the build go on.
"""

import io
import logging
import sys
from collections.abc import Callable
from contextlib import redirect_stderr, suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any, TypeVar

from spinprint.jobs import REFUSED, cause_in

T = TypeVar("T")
# Flags that make Snakemake look at the graph, and run nothing.
_LOOKING = ["dryrun", "dag", "rulegraph", "filegraph", "d3dag", "report", "reporter", "lint"]
_LOOKING += ["summary", "detailed_summary", "list_rules", "list_target_rules", "list_changes"]


def _or_else(answer: Any) -> Callable[[Callable[..., T]], Callable[..., T]]:
    def soften(function: Callable[..., T]) -> Callable[..., T]:
        @wraps(function)
        def soft(*arguments: Any) -> T:
            try:
                return function(*arguments)
            except (Exception, SystemExit):
                logging.getLogger("spinprint").debug("%s failed", function, exc_info=True)
                return answer

        return soft

    return soften


@cache
def _flags() -> Any:
    """With those of profiles. Snakemake hands them over only after it has read the Snakefile."""
    from snakemake.cli import parse_args

    with redirect_stderr(io.StringIO()):
        return parse_args(sys.argv[1:])[1]


@_or_else(True)
def is_main_process(workflow: Any) -> bool:
    """False on a cluster's nodes."""
    return workflow.is_main_process


@_or_else(False)
def is_module(workflow: Any) -> bool:
    return not workflow.modifier.is_main_snakefile()


@_or_else(False)
def has_prefix(workflow: Any) -> bool:
    modifier = workflow.modifier.path_modifier
    return bool(modifier.prefix or modifier._prefix_replacements)


@_or_else(([], {}))
def config_sources(workflow: Any) -> tuple[list[Path], dict[str, Any]]:
    """What --configfile and --config gave."""
    return list(workflow.overwrite_configfiles), dict(workflow.config_settings.config)


@_or_else(False)
def is_on_cluster(workflow: Any) -> bool:
    # Every remote executor needs --jobs.
    if workflow.resource_settings.nodes is None:
        return False
    return _flags().executor not in (None, "local", "dryrun", "touch")


@_or_else(False)
def only_looks(workflow: Any) -> bool:
    return workflow.output_settings.dryrun or any(getattr(_flags(), f, None) for f in _LOOKING)


@_or_else(True)
def is_forced(workflow: Any) -> bool:
    asked = _flags()
    return bool(asked.forceall or asked.force or asked.forcerun)


@_or_else(False)
def is_quiet(workflow: Any) -> bool:
    return "all" in map(str, workflow.output_settings.quiet or ())


@_or_else(None)
def cores(workflow: Any) -> int | None:
    return workflow.resource_settings.cores


@_or_else(None)
def limit_gpus(workflow: Any, count: int) -> None:
    """Without this, jobs still take turns on a GPU, but each keeps a core while it waits."""
    if "gpu" not in workflow.global_resources:
        workflow.register_resource("gpu", count)


@_or_else(None)
def spare_retries(workflow: Any) -> None:
    """After bad input the build cannot finish, so more memory and time would be wasted."""
    from snakemake.logging import logger

    def watch(record: logging.LogRecord) -> bool:
        with suppress(Exception):
            fields = vars(record)
            if fields["event"] == "job_error" and cause_in(fields["log"][0]).startswith(REFUSED):
                for rule in workflow.rules:
                    rule.restart_times = 0
        return True

    logger.addFilter(watch)
