"""Records what seeded simulations do, so that a refactoring can be shown to change none of it.

    python -m benchmarks.behaviour record KIND FILE COUNT     run this at each of two commits
    python -m benchmarks.behaviour compare BEFORE AFTER

For each seed, the record has how the simulation ended, and digests of its messages, of the files that it
stored and of its log. Floats differ in their last bit between processors, so compare only records that one
machine made.
"""

import hashlib
import json
import logging
import os
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import asdict
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from random import Random
from typing import Any
from unittest.mock import patch

from tests import device_schedules, hard_cases, private_schedules, schedules
from walkfit.result import Result
from walkfit.simulator import wires, world

#: What each kind plays, and its first seed and step. These are the seeds of the other benchmarks.
KINDS = {
    "hard": (hard_cases.play, 0, 1),
    "faults": (schedules.play, 0, 2),
    "devices": (device_schedules.play, 1, 2),
    "private": (private_schedules.play, 0, 1),
}


def _record_one(kind: str, seed: int) -> dict[str, Any]:
    digests = {name: hashlib.sha256() for name in ("messages", "files", "log", "summary")}

    def on_message(_, sender, recipient, message, *rest) -> None:
        # A private run's keys and signatures are random, so only the course of its messages repeats.
        fields = str([field.name for field, _ in message.ListFields()] if message else []).encode()
        content = message.SerializeToString(deterministic=True) if message and kind != "private" else fields
        digests["messages"].update(f"{sender} {recipient}".encode() + content)

    def on_rename(draft, path) -> None:
        if Path(path).suffix != ".npz":  # a zip file holds the time
            digests["files"].update(Path(draft).read_bytes())

    def on_state(_, text) -> None:
        digests["files"].update(text.encode() if kind != "private" else str(list(json.loads(text))).encode())

    def on_log(_, record) -> None:
        digests["log"].update(str(record.msg).encode())

    def on_result(result, *arguments, **keywords) -> None:
        digests["summary"].update(json.dumps(result.to_dict(), default=str).encode())

    def observe(owner, name, observer):
        original = getattr(owner, name)

        def observed(*arguments, **keywords):
            observer(*arguments, **keywords)
            return original(*arguments, **keywords)

        return patch.object(owner, name, observed)

    logging.getLogger().setLevel(logging.INFO)
    with ExitStack() as patches:
        patches.enter_context(patch("secrets.token_bytes", partial(_bytes, Random(seed))))
        for owner, name, observer in [
            (wires.Wires, "carry", on_message),
            (wires.Wires, "link", on_message),
            (os, "replace", on_rename),
            (world._Disk, "write", on_state),
            (logging.Logger, "handle", on_log),
            (Result, "summary", on_result),
        ]:
            patches.enter_context(observe(owner, name, observer))
        try:
            ending = json.loads(json.dumps(asdict(KINDS[kind][0](seed)), default=sorted))
        except Exception as error:
            ending = {"complaint": repr(error)}
    if kind == "private":
        ending.pop("error", None)  # its last bits depend on the keys, and a large one is a complaint
    return {"seed": seed, "ending": ending, **{name: each.hexdigest()[:16] for name, each in digests.items()}}


def _bytes(random: Random, size: int | None = None) -> bytes:
    return random.randbytes(size or 32)


def record(kind: str, file: str, count: str) -> None:
    _, first, step = KINDS[kind]
    seeds = range(first, first + int(count) * step, step)
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool, Path(file).open("w") as lines:
        for each in pool.map(partial(_record_one, kind), seeds, chunksize=5):
            print(json.dumps(each), file=lines, flush=True)


def compare(before: str, after: str) -> None:
    records = [map(json.loads, Path(file).read_text().splitlines()) for file in (before, after)]
    pairs = list(zip(*records, strict=False))
    changes = [(old["seed"], key) for old, new in pairs for key in old if old[key] != new[key]]
    print(f"{len(pairs)} seeds are in both records.")
    for key, number in Counter(key for _, key in changes).items():
        print(f"{key}: {number} differ, first at seeds {[seed for seed, each in changes if each == key][:8]}")
    sys.exit(bool(changes))


if __name__ == "__main__":
    {"record": record, "compare": compare}[sys.argv[1]](*sys.argv[2:])
