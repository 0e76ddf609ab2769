"""Meters for the buildings that are named. Each adds readings to NAME.csv, and drops its oldest.

energy = 120 − heating·outside + 0.8·occupants + noise, where `heating` swings between 2.5 and 4.5 every
five minutes. So one coefficient of the model should wander, and the others should stay.
"""

import math
import random
import sys
import time
from collections import deque
from pathlib import Path

KEPT_READINGS = 200
READINGS_A_SECOND = 5
SEASON_SECONDS = 300


def reading(building: int, when: float) -> str:
    heating = 3.5 + math.sin(2 * math.pi * when / SEASON_SECONDS)
    outside, occupants = random.gauss(2 * building - 4, 6), random.randint(0, 40 + 20 * building)
    energy = 120 - heating * outside + 0.8 * occupants + random.gauss(0, 5)
    return f"{outside:.1f},{occupants},{energy:.1f}\n"


def main(names: list[str]) -> None:
    logs = [deque[str](maxlen=KEPT_READINGS) for _ in names]
    due = KEPT_READINGS
    while True:
        for building, (name, log) in enumerate(zip(names, logs, strict=True)):
            log.extend(reading(building, time.time() - ago / READINGS_A_SECOND) for ago in range(due, 0, -1))
            draft = Path(f"{name}.draft")
            draft.write_text("outside_c,occupants,energy_kwh\n" + "".join(log))
            draft.replace(f"{name}.csv")  # so that an agent never reads half a file
        due = READINGS_A_SECOND
        time.sleep(1)


if __name__ == "__main__":
    main(sys.argv[1:])
