"""Glob patterns that name the files of one rotated log, and the order of those files."""

import glob
import os
import re
import stat
from collections.abc import Sequence
from fnmatch import fnmatch
from pathlib import Path
from typing import NamedTuple

from walkfit_core.tables.compression import unpacked_name
from walkfit_core.tables.database import SIDE_FILES

_WILDCARD = re.compile(r"[*?]|\[[^/]+?\]")

#: The number that rotation gives a file, as in log.csv.2 and log.2.csv. A year or a date has none.
_COUNTER = re.compile(r"\.(?!20\d\d)(0|[1-9]\d{0,3}|old)(?=(\.[A-Za-z]\w*)?$)")
_DOTTED_DATE = re.compile(r"(?<!\d)(19|20)\d\d\.\d\d?(\.\d\d?){0,2}(\.[A-Za-z]\w*)?$")

#: The endings of the files with which a logger keeps a second logger out. They hold no rows.
_LOCK_FILES = (".lock", ".lck", ".pid")


class LogFile(NamedTuple):
    """One of the files that a pattern matches."""

    path: Path
    #: Whether its name has a counter or a date that the name of the log's current file lacks.
    is_rotated: bool


def _has_wildcard(path: Path) -> bool:
    return bool(_WILDCARD.search(str(path)))


def is_pattern(path: Path) -> bool:
    """Whether a path is a glob pattern. A path that exists is never one, whatever characters it has."""
    return _has_wildcard(path) and not os.path.lexists(path) and _has_wildcard(split_pattern(path)[1])


def split_pattern(pattern: Path) -> tuple[Path, Path]:
    """Return the folder that holds every match, and the pattern from that folder on."""
    folder = next(
        (each for each in pattern.parents if not _has_wildcard(each) or os.path.isdir(each)),  # noqa: PTH112
        Path(),
    )
    return folder, pattern.relative_to(folder)


def would_match(pattern: Path, path: Path) -> bool:
    """Whether a file at `path`, which need not exist yet, would be one of the pattern's."""
    folder, rest = split_pattern(pattern)
    folder, path = folder.resolve(), path.resolve()
    return path.is_relative_to(folder) and _matches(rest.parts, path.relative_to(folder).parts)


def _matches(pattern: Sequence[str], parts: Sequence[str]) -> bool:
    if not pattern or not parts or (parts[0].startswith(".") and not pattern[0].startswith(".")):
        return not pattern and not parts
    if pattern[0] == "**":
        return len(pattern) == 1 or _matches(pattern[1:], parts) or _matches(pattern, parts[1:])
    return fnmatch(parts[0], pattern[0]) and _matches(pattern[1:], parts[1:])


def log_name(pattern: Path) -> Path:
    """Return a pattern without its wildcards, as a name for the log: logs/north.csv for logs/north-*.csv*."""
    folder, rest = split_pattern(pattern)
    parts = (re.sub(rf"[-_. ]*({_WILDCARD.pattern})+", "", part) for part in rest.parts)
    return folder.absolute().joinpath(*(part for part in parts if part and not part.startswith(".")))


def matching_files(pattern: Path) -> list[LogFile]:
    """Return the files that match, oldest first. A file that has several names is listed once.

    The order comes from the names alone, since copying or compressing a file can change its times.
    """
    folder, rest = split_pattern(pattern)
    names = glob.glob(str(rest), root_dir=folder, recursive=True)  # noqa: PTH207  # it skips hidden files
    side_files = {name + ending for name in names for ending in SIDE_FILES}
    keys = {
        name: _name_key(name) for name in names if name not in side_files and not name.endswith(_LOCK_FILES)
    }
    fewest = min((len(parts) for parts, _ in keys.values()), default=0)

    def age(name: str) -> tuple[bool, int, tuple[list[str | int], int], bool, str]:
        """Dated files come first, as do those in a folder below, where logrotate's `olddir` puts them."""
        is_dated = len(keys[name][0]) > fewest
        return not is_dated, -name.count(os.sep), keys[name], name == unpacked_name(name), name

    files: dict[object, LogFile] = {}
    for name in sorted(keys, key=age):
        parts, counter = keys[name]
        if identity := _identity(path := folder / name):
            files.setdefault(identity, LogFile(path, len(parts) > fewest or counter <= 0))
    return list(files.values())


def _name_key(name: str) -> tuple[list[str | int], int]:
    """Return a name's words and numbers without its counter, and the counter negated, or 1 for none."""
    name, counter = unpacked_name(name), 1
    if not _DOTTED_DATE.search(name) and (match := _COUNTER.search(name)):
        name, counter = name[: match.start()] + name[match.end() :], -int(match[1].replace("old", "1"))
    return [int(part) if at % 2 else part for at, part in enumerate(re.split(r"(\d+)", name))], counter


def _identity(path: Path) -> object:
    """Return what a file's names have in common, or None if this is no ordinary file."""
    try:
        status = path.stat()
    except FileNotFoundError:
        # A link to nothing is no file. Any other was renamed a moment ago, and reading it will tell.
        return None if path.is_symlink() else path
    except OSError:
        return path
    if not stat.S_ISREG(status.st_mode):
        return None
    return (status.st_dev, status.st_ino) if status.st_ino else path
