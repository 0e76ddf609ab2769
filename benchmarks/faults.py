"""Plays 10,000 seeded fault schedules in the simulator, or `count` of them from the seed `first`.

Every second schedule also has faults in the devices' data, state folders and clocks, and checks their status.
With --devices, only those are played. With --private, the jobs are private.
"""

import logging
import sys
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

from tests import device_schedules, private_schedules, schedules


def play(seed: int, *, private: bool) -> schedules.Played:
    logging.disable()
    try:
        played = (private_schedules if private else device_schedules if seed % 2 else schedules).play(seed)
    except Exception:
        played = schedules.Played(None, [], set(), False, False, 0, traceback.format_exc(limit=-3))
    if played.complaint:
        print(f"schedule {seed}: {played.complaint}", flush=True)
    return played


def main(
    count: int = 10_000,
    first: int = 0,
    processes: int | None = None,
    *,
    private: bool = False,
    devices: bool = False,
) -> None:
    seeds = range(first | 1, first + 2 * count, 2) if devices else range(first, first + count)
    with ProcessPoolExecutor(processes, mp_context=get_context("spawn")) as pool:
        played = list(pool.map(partial(play, private=private), seeds, chunksize=10))
    endings = Counter((each.faults_end, each.status or "ended with no coordinator") for each in played)
    for (faults_end, status), number in sorted(endings.items(), reverse=True):
        print(f"{'all faults end' if faults_end else 'one fault lasts'}: {number} {status}")
    print("faults that struck:", dict(Counter(fault for each in played for fault in each.struck)))
    print("failed though its faults ended:", sum(each.faults_end and each.excused for each in played))
    print("a deputy led in", sum(bool(each.leaders - {"coordinator"}) for each in played))
    print("two led at once in", sum(each.rivals for each in played))
    print(f"worst error of a result or a device's model: {max(each.error for each in played):.1e}")
    if complaints := sum(bool(each.complaint) for each in played):
        sys.exit(f"{complaints} schedules went wrong")


if __name__ == "__main__":
    flags = {word.removeprefix("--"): True for word in sys.argv[1:] if word.startswith("--")}
    main(*(int(word) for word in sys.argv[1:] if not word.startswith("--")), **flags)
