"""The agent in a container of `fit --on docker`. Its settings and its table come in one file."""

import contextlib
import pickle
import signal
import sys
from pathlib import Path

from walkfit import background
from walkfit_agent.transport.service import serve


def main() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that it sends its last telemetry
    with contextlib.suppress(KeyboardInterrupt), Path(sys.argv[1]).open("rb") as file:
        background.run(serve(*pickle.load(file)))


if __name__ == "__main__":
    main()
