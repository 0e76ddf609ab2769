"""CPU seconds for an agent to read a log of 20 columns: at first, and after it has grown by 100 rows."""

import gzip
import json
import sqlite3
import tempfile
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

import numpy as np

from benchmarks import common
from walkfit_agent.site.sources import FileSource
from walkfit_core.tables import ReadOptions

NAMES = [f"x{position}" for position in range(20)]
BLOCK = np.random.default_rng(0).normal(size=(100, len(NAMES))).round(6).tolist()


def add_csv(path: Path, rows: int) -> None:
    with path.open("a") as file:
        file.write("" if file.tell() else ",".join(NAMES) + "\n")
        file.write("".join(",".join(map(str, row)) + "\n" for row in BLOCK) * (rows // len(BLOCK)))


def add_json(path: Path, rows: int) -> None:
    text = "".join(json.dumps(dict(zip(NAMES, row, strict=True))) + "\n" for row in BLOCK)
    with path.open("a") as file:
        file.write(text * (rows // len(BLOCK)))


def add_sqlite(path: Path, rows: int) -> None:
    with closing(sqlite3.connect(path)) as database, database:
        database.execute(f"CREATE TABLE IF NOT EXISTS log({','.join(NAMES)})")
        marks = ",".join("?" * len(NAMES))
        database.executemany(f"INSERT INTO log VALUES ({marks})", BLOCK * (rows // len(BLOCK)))


def add_rotated(path: Path, rows: int) -> None:
    """The first call spreads its rows over ten files, and compresses all but the current one."""
    for number in () if path.exists() else range(1, 10):
        add_csv(path, rows // 10)
        with path.open("a") as file:
            print(f"# file {number}", file=file)  # files that hold the same bytes would be parsed only once
        path.with_suffix(f".{number}.gz").write_bytes(gzip.compress(path.read_bytes(), 1))
        path.unlink()
    add_csv(path, rows if path.exists() else rows // 10)


def measure(add: Callable[[Path, int], None], pattern: str, rows: int) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        source, seconds, total = FileSource(Path(folder, pattern), ReadOptions()), [], 0
        for more in (rows, *[len(BLOCK)] * 5):
            add(Path(folder, "log"), more)
            started, total = time.process_time(), total + more
            assert source().rows == total
            seconds.append(time.process_time() - started)
    return seconds[0], float(np.median(seconds[1:]))


def reading(rows: int = 200_000) -> None:
    common.row(f"{rows:,} rows", "first", "grown")
    for name, add, pattern in [
        ("CSV", add_csv, "log"),
        ("JSON lines", add_json, "log"),
        ("10 rotated files", add_rotated, "log*"),
        ("SQLite", add_sqlite, "log"),
    ]:
        common.row(name, *(f"{seconds:.2f}" for seconds in measure(add, pattern, rows)))


if __name__ == "__main__":
    common.run_parts(reading)
