"""The gas-turbine job beside DISROPT, Flower's FedAvg and central Newton.

WALKFIT_PEERS names a virtual environment with `pip install flwr disropt mpich`.
"""

import os
import re
import statistics
import subprocess
from pathlib import Path

import pandas as pd

from benchmarks.common import timed_fit
from tests import pooled
from tests.fleet import SHARED

FILES = sorted(SHARED.glob("data/gas-turbine/*.csv"))
JOB = [*FILES, "--target", "NOX", "--exclude", "CO"]


def peer(*command: object) -> float:
    line = subprocess.check_output(list(map(str, command)), cwd=SHARED / "peers", text=True).strip()
    print(line)
    return float(re.findall(r"seconds=([\d.]+)", line)[0])


def main() -> None:
    if not (SHARED / "data").is_dir():
        print("skipped: the public data sets are absent")
        return
    solves = {}
    frames = [pd.read_csv(file).rename(columns=str.strip).drop(columns="CO") for file in FILES]
    for algorithm in ("ipw-admm", "central-newton"):
        runs = [timed_fit(*JOB, "--algorithm", algorithm) for _ in range(5)]
        solves[algorithm] = statistics.median(run.result["seconds"] for run in runs)
        result, whole = runs[0].result, statistics.median(run.seconds for run in runs)
        print(
            f"{algorithm}: solve {solves[algorithm]:.3f} s, whole command {whole:.2f} s, "
            f"error {pooled.error(result, frames, 'NOX'):.1e} against statsmodels, {result['communication']}"
        )
    if "WALKFIT_PEERS" not in os.environ:
        print("DISROPT and Flower skipped: WALKFIT_PEERS is not set")
        return
    tools = Path(os.environ["WALKFIT_PEERS"]).absolute() / "bin"
    disropt = peer(tools / "mpiexec", "-n", 5, tools / "python", "-B", "disropt_admm.py", 750, 0.003)
    peer(tools / "python", "-B", "flower_fedavg.py", 1000, 1)
    print(f"DISROPT's solve takes {disropt / solves['ipw-admm']:.0f} times as long")


if __name__ == "__main__":
    main()
