"""Run every benchmark, each in a fresh process. Keep the machine otherwise idle."""

import subprocess
import sys

BENCHMARKS = (
    "accuracy",
    "refined_speed",
    "procedures",
    "release",
    "masks",
    "faults cases",
    "faults doubts",
    "faults bound",
    "frameworks",
    "overhead",
    "capacity",
    "adaptive",
    "vectors",
    "reductions coverage",
    "reductions memory",
)

if __name__ == "__main__":
    for benchmark in BENCHMARKS:
        print(f"\n== python -m benchmarks.{benchmark}", flush=True)
        subprocess.run([sys.executable, "-m", *f"benchmarks.{benchmark}".split()], check=True)
