"""The entry point of an agent's container in `fit --on docker`.

It reads its settings and table from one file.
"""

import contextlib
import pickle
import signal
import sys
from pathlib import Path

from walkfit import background
from walkfit_agent.transport.service import serve


def main() -> None:
    # Stop as on Ctrl-C, which sends the last telemetry.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with contextlib.suppress(KeyboardInterrupt), Path(sys.argv[1]).open("rb") as file:
        background.run(serve(*pickle.load(file)))


if __name__ == "__main__":
    main()
