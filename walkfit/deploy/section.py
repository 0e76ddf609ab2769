"""Reading YAML strictly, with the line in every error.

Every value stays text until its key asks for something else, as on a command line. Left to itself, YAML would
take the label `no` for false and the name `007` for 7, and keep only the last of two agents with one name.
"""

from __future__ import annotations

import difflib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, get_args, get_origin

import yaml

from walkfit_core.errors import InputError


class Section:
    """One mapping in a YAML file, whose errors give the file and line.

    The caller asks for every key that it knows, and then calls `close` to refuse any others.
    """

    def __init__(self, path: Path, title: str, node: yaml.Node | None, line: int = 1) -> None:
        self._path, self._title, self._line = path, title, line
        self._entries: dict[str, tuple[int, yaml.Node]] = {}
        self._known: list[str] = []
        if node is None or node.value == "":
            return
        if not isinstance(node, yaml.MappingNode):
            raise self.error(f"{title} must be a mapping; write `key: value` lines under it.")
        for key, value in node.value:
            self._line = key.start_mark.line + 1
            if not isinstance(key, yaml.ScalarNode):
                raise self.error(f"A key of {title} is not plain text; write `key: value`.")
            if key.value in self._entries:
                raise self.error(f"{title} has {key.value!r} twice; remove or rename one.")
            self._entries[key.value] = (self._line, value)
        self._line = line

    @classmethod
    def load(cls, path: Path) -> Section:
        try:
            return cls(path, "The file", yaml.compose(path.read_bytes(), yaml.BaseLoader))
        except OSError as error:
            raise InputError(f"Cannot read {path} ({error.strerror}); check the path.") from None
        except yaml.MarkedYAMLError as error:
            line = error.problem_mark.line + 1 if error.problem_mark else 1
            raise InputError(
                f"{path}, line {line}: This is not YAML ({error.problem}); correct it."
            ) from None
        except yaml.YAMLError:
            raise InputError(f"{path} is not text; name a fleet file.") from None

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def section(self, key: str) -> Section:
        """Return the mapping under `key`, or an empty section if the key is absent."""
        self._known.append(key)
        line, node = self._entries.get(key, (self._line, None))
        return Section(self._path, f"`{key}`", node, line)

    def get(self, key: str, kind: Any = str, default: Any = None) -> Any:
        """Return the value of `key`, converted to `kind`, or `default` if the key is absent.

        `kind` is str, int, float, bool, Path, a tuple of str, or a union that starts with one of them.
        """
        self._known.append(key)
        if key not in self._entries:
            return default
        node = self._entries[key][1]
        while get_args(kind) and get_origin(kind) is not tuple:
            kind = get_args(kind)[0]
        several = get_origin(kind) is tuple
        items = node.value if several and isinstance(node, yaml.SequenceNode) else [node]
        if not all(isinstance(item, yaml.ScalarNode) and item.value for item in items):
            raise self.error(f"Give `{key}` {'a list of names' if several else 'one value'}.", key)
        if several:
            return tuple(item.value for item in items)
        try:
            return {"true": True, "false": False}[node.value.lower()] if kind is bool else kind(node.value)
        except (KeyError, ValueError):
            wanted = {bool: "true or false", int: "a whole number", float: "a number"}[kind]
            raise self.error(f"`{key}` must be {wanted}, not {node.value!r}.", key) from None

    def close(self) -> None:
        for key in self._entries:
            if key not in self._known:
                near = difflib.get_close_matches(key, self._known, 1)
                remedy = f"did you mean `{near[0]}`?" if near else f"choose from {', '.join(self._known)}."
                raise self.error(f"{self._title} takes no `{key}`; {remedy}", key)

    def error(self, message: str, key: str = "") -> InputError:
        line = self._entries[key][0] if key in self._entries else self._line
        return InputError(f"{self._path}, line {line}: {message}")

    @contextmanager
    def locating_errors(self, key: str = "") -> Iterator[None]:
        """Add the file and the line of `key`, or of this section, to an InputError that the block raises."""
        try:
            yield
        except InputError as error:
            raise self.error(str(error), key) from None
