"""YAML as people type it: 1e-3 is a number, tabs indent, and a repeated key is an error."""

import re
from pathlib import Path
from typing import Any

import yaml

from spinprint.inputs.errors import InputError
from spinprint.inputs.text import read_text

_TAG = "tag:yaml.org,2002:"
# YAML 1.2's. Its predecessor reads 010 as 8, 1:30 as 90, no as false and 1e-3 as text.
_SCALARS = {
    "bool": r"true|True|TRUE|false|False|FALSE",
    "null": r"~|null|Null|NULL|",
    "merge": r"<<",
    "int": r"[-+]?[0-9][0-9_]*",
    "float": r"[-+]?((\.[0-9]+|[0-9][0-9_]*\.?[0-9]*)([eE][-+]?[0-9]+)?|\.(inf|Inf|nan|NaN))",
}
# Aliases can make a small file stand for a huge one.
MOST_VALUES = 5_000_000


class _Loader(yaml.SafeLoader):
    yaml_implicit_resolvers: dict[Any, Any] = {}  # noqa: RUF012

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        lines: dict[str, int] = {}
        for key, _ in node.value:
            if not isinstance(key, yaml.ScalarNode) or key.tag == _TAG + "merge":
                continue
            if key.value in lines:
                problem = f"the key '{key.value}' is repeated from line {lines[key.value]}"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
            lines[key.value] = key.start_mark.line + 1
            key.tag = _TAG + "str"  # a name stays as it was typed
        return super().construct_mapping(node, deep)


for _name, _pattern in _SCALARS.items():
    _Loader.add_implicit_resolver(_TAG + _name, re.compile(f"^(?:{_pattern})$"), None)
_Loader.add_constructor(_TAG + "int", lambda _, node: int(node.value.replace("_", "")))


def _parse(text: str) -> Any:
    try:
        return yaml.load(text, _Loader)
    except yaml.scanner.ScannerError:
        if "\t" not in text:
            raise
        return yaml.load(text.expandtabs(8), _Loader)


def _too_large(document: Any) -> bool:
    waiting, count = [document], 0
    while waiting and count <= MOST_VALUES:
        value = waiting.pop()
        if isinstance(value, dict | list):
            count += len(value)
            waiting += value.values() if isinstance(value, dict) else value
    return count > MOST_VALUES


def read_yaml(path: str | Path) -> dict[str, Any]:
    text = read_text(path).replace("\N{NO-BREAK SPACE}", " ").replace("\N{MINUS SIGN}", "-")
    try:
        document = _parse(text)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{path}{line}: {error.problem}") from None
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        raise InputError(f"{path}: not YAML: {error}") from None
    if not isinstance(document, dict):
        raise InputError(f"{path}: expected keys and values, such as protocols: and substrates:")
    if _too_large(document):
        raise InputError(f"{path}: its aliases expand to more than {MOST_VALUES:,} values")
    return document
