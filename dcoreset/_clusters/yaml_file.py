"""YAML as people write it, checked against a schema, with errors that name the line."""

import codecs
import difflib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

Schema = Mapping[str, Any]
Keys = tuple[str | int, ...]

# The JSON Schema types: what Python makes of each, and what a message calls it.
_TYPES: dict[str, tuple[tuple[type, ...], str]] = {
    "object": ((dict,), "a section of 'key: value' lines"),
    "array": ((list,), "a list"),
    "string": ((str,), "text"),
    "integer": ((int,), "a whole number"),
    "number": ((int, float), "a number"),
    "boolean": ((bool,), "true or false"),
    "null": ((type(None),), "null"),
}


class _Loader(yaml.SafeLoader):
    def construct_integer(self, node: yaml.ScalarNode) -> int | str:
        # YAML 1.1 reads 2:00:00 in base 60, and Slurm would take the 7200 for minutes.
        return node.value if ":" in node.value else self.construct_yaml_int(node)


_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_integer)


@dataclass(frozen=True)
class Document:
    """The content of a YAML file, and the line of each key."""

    path: Path
    content: Any
    lines: Mapping[Keys, int]

    def error(self, keys: Keys, problem: str) -> ValueError:
        """An error about the value at `keys`, placed at the nearest line that is known."""
        while keys and keys not in self.lines:
            keys = keys[:-1]
        place = f", line {self.lines[keys]}" if keys else ""
        return ValueError(f"{self.path}{place}: {problem}")

    def check(self, schema: Schema, *, dask_config: bool = False) -> None:
        """Raise `ValueError` at the first unknown key or unfit value.

        This is the part of JSON Schema that Dask's configuration and CRDs use, except that a key
        which is not listed is an error. In a `dask_config` no key is required, and an underscore
        may stand for a hyphen.
        """
        self._check(self.content, schema, (), dask_config)

    def _check(self, value: Any, schema: Schema, keys: Keys, dask_config: bool) -> None:
        if not _fits(value, schema):
            wanted = _describe(schema)
            name = _dotted(keys) or "the file"
            quotable = isinstance(value, int | float) and _fits("", schema)
            fix = " Put it in quotes." if quotable else ""
            shown = "empty" if value is None else f"{value!r:.60}"
            raise self.error(keys, f"{name} must be {wanted}, but is {shown}.{fix}")
        if isinstance(value, list):
            for position, item in enumerate(value):
                self._check(item, schema.get("items", {}), (*keys, position), dask_config)
        elif isinstance(value, dict):
            known = schema.get("properties", {})
            others = schema.get("additionalProperties", not known)
            for key, item in value.items():
                name = str(key).replace("_", "-") if dask_config and key not in known else key
                if name not in known and not others:
                    raise self.error((*keys, key), _unknown(key, keys, list(known)))
                inner = known.get(name, others if isinstance(others, dict) else {})
                self._check(item, inner, (*keys, key), dask_config)
            for key in () if dask_config else schema.get("required", ()):
                if key not in value:
                    raise self.error(keys, f"{_dotted((*keys, key))} is missing. Add it.")


def read_yaml(path: Path) -> Document:
    """Read one YAML document, in UTF-8 or in the UTF-16 or UTF-32 that its first bytes show."""
    text = _decode(path.read_bytes(), path)
    try:
        loader = _Loader(text)
        top = loader.get_single_node()
        if top is None:
            return Document(path, None, {})
        lines = _lines(top, (), path, ())
        return Document(path, loader.construct_document(top), lines)
    except yaml.MarkedYAMLError as error:
        marks = [mark.line + 1 for mark in (error.context_mark, error.problem_mark) if mark]
        context = f"{error.context} from line {marks[0]}, " if error.context else ""
        fix = " Indent with spaces, not tabs." if "'\\t'" in str(error.problem) else ""
        if "\xa0" in text:  # as in text copied from a web page
            line = text.partition("\xa0")[0].count("\n") + 1
            fix += f" Replace the no-break space on line {line} with a plain one."
        raise ValueError(
            f"{path}, line {marks[-1]}: not valid YAML: {context}{error.problem}.{fix}"
        ) from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise ValueError(
            f"{path}, line {line}: not valid YAML: it holds the character U+{error.character:04X}."
        ) from None


def _decode(raw: bytes, path: Path) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in raw[:2]:  # YAML starts with an ASCII character
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    else:
        encoding = "utf-8-sig"
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ValueError(f"{path}, line {line}: not UTF-8 text. Save the file as UTF-8.") from None


def _lines(
    node: yaml.Node, keys: Keys, path: Path, parents: tuple[yaml.Node, ...]
) -> dict[Keys, int]:
    """The line of every key beneath `node`. PyYAML would let a repeated key win in silence."""
    if node in parents:
        raise ValueError(f"{path}, line {node.start_mark.line + 1}: this anchor contains itself.")
    entries: list[tuple[str | int, yaml.Node, yaml.Node]] = []
    if isinstance(node, yaml.MappingNode):
        entries = [(str(key.value), key, child) for key, child in node.value]
    elif isinstance(node, yaml.SequenceNode):
        entries = [(position, child, child) for position, child in enumerate(node.value)]
    lines: dict[Keys, int] = {}
    for key, start, child in entries:
        here, line = (*keys, key), start.start_mark.line + 1
        if here in lines:
            raise ValueError(
                f"{path}, line {line}: {_dotted(here)} is already set on line {lines[here]}. "
                "Keep one of the two."
            )
        lines |= {here: line} | _lines(child, here, path, (*parents, node))
    return lines


def _type_names(schema: Schema) -> list[str]:
    names = schema.get("type", [])
    return [name or "null" for name in ([names] if isinstance(names, str) else names)]


def _fits(value: Any, schema: Schema) -> bool:
    if options := schema.get("oneOf", schema.get("anyOf")):
        return any(_fits(value, option) for option in options)
    if "enum" in schema:
        return value in schema["enum"]
    names = _type_names(schema)
    if names and not any(type(value) in _TYPES[name][0] for name in names):
        return False
    if type(value) in (int, float):
        return bool(schema.get("minimum", value) <= value <= schema.get("maximum", value))
    return True


def _describe(schema: Schema) -> str:
    if options := schema.get("oneOf", schema.get("anyOf")):
        return " or ".join(map(_describe, options))
    if "enum" in schema:
        return " or ".join(v if isinstance(v, str) else str(v).lower() for v in schema["enum"])
    wanted = " or ".join(_TYPES[name][1] for name in _type_names(schema) if name != "null")
    for bound, words in (("minimum", "at least"), ("maximum", "at most")):
        if bound in schema:
            wanted += f" ({words} {schema[bound]})"
    return wanted


def _unknown(key: object, section: Keys, known: list[str]) -> str:
    problem = f"unknown key {key!r}" + (f" in {_dotted(section)}." if section else ".")
    lowered = {name.lower(): name for name in known}
    if close := difflib.get_close_matches(str(key).lower(), lowered, n=1, cutoff=0.7):
        return f"{problem} Did you mean {lowered[close[0]]!r}?"
    return f"{problem} Check its indentation; the keys here are {', '.join(sorted(known))}."


def _dotted(keys: Keys) -> str:
    return "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in keys).lstrip(".")
