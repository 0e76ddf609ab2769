"""Runs the benchmarks that are named, or all of them. docs/reference/performance.md has the figures."""

import os
import subprocess
import sys

BENCHMARKS = [
    *("hop_cost", "peers", "latency", "scale", "sleepers", "footprint", "large_site", "wide"),
    *("routing", "convergence", "recovery", "telemetry", "accuracy", "follow", "faults", "bad_links"),
    *("many_rows", "private", "revocation", "emulation", "light", "bad_readings", "growing_log"),
]

failed = []
for name in sys.argv[1:] or BENCHMARKS:
    print(f"\n== {name}", flush=True)
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1", "GRPC_VERBOSITY": "NONE"}
    if subprocess.run([sys.executable, "-u", "-m", f"benchmarks.{name}"], env=environment).returncode:
        failed.append(name)
sys.exit(f"failed: {', '.join(failed)}" if failed else 0)
