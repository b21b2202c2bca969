"""Writes docs/python.md from the docstrings: `python tests/docs/python_page.py`."""

import inspect
import re
from pathlib import Path

import spinprint

PAGE = Path(__file__).parents[2] / "docs" / "python.md"
OPENING = """# The Python API

These are all the public names of `import spinprint`. [The tutorial](tutorial.md) uses them,
and [Fitting](fitting.md) lists a fit's results. In the examples, `d` is a dictionary.

This page is made from the docstrings by `python tests/docs/python_page.py`."""


def call(name, thing):
    if isinstance(thing, property) or name == "InputError":
        return name
    signature = inspect.signature(thing)
    bare = [p.replace(annotation=p.empty) for n, p in signature.parameters.items() if n != "self"]
    return f"{name}{inspect.Signature(bare)}"


def section(title, text):
    if title == "Examples":
        return "\n".join(f"    {line}" for line in text.splitlines())
    listed, *prose = text.split("\n\n")
    items = []
    for item in re.split(r"\n(?! )", listed):
        head, _, body = item.partition("\n")
        name, _, kind = head.partition(" : ")
        label = f"`{name}`" + f" ({kind})" * bool(kind)
        items.append(f"- {label}" + f": {' '.join(body.split())}" * bool(body))
    return "\n\n".join(["\n".join(items), *prose])


def described(name, thing, level):
    summary, *rest = re.split(r"\n\n(\w+)\n-+\n", inspect.getdoc(thing))
    parts = [f"{'#' * level} {name}", f"    {call(name, thing)}", summary]
    for title, text in zip(rest[::2], rest[1::2], strict=True):
        parts += [f"**{title}**", section(title, text)]
    return parts


def page():
    parts, things = [OPENING], {name: getattr(spinprint, name) for name in spinprint.__all__}
    for name in sorted(things, key=str.lower):
        parts += described(name, things[name], 2)
        for key, member in vars(things[name]).items() if inspect.isclass(things[name]) else ():
            if not key.startswith("_"):
                parts += described(f"{name}.{key}", member, 3)
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
