"""What the readers of binary files share."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from spinprint.inputs.errors import InputError


@contextmanager
def reading(path: Path, form: str) -> Iterator[None]:
    """Turn a parser's failure into an InputError. Damaged files make parsers raise anything."""
    try:
        if not path.is_file():
            cause = "is not a file" if path.exists() else "no such file"
            raise InputError(f"{path}: {cause} (paths start at {Path.cwd()})")
        if not path.stat().st_size:
            raise InputError(f"{path}: is empty")
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"{path}: cannot be read as {form}; it may be damaged or cut short ({error!s:.200})"
        ) from error
