"""The cost of `rbcv build fin`, in full solves and in memory."""

import os
import subprocess
import sys
import time
from pathlib import Path

from benchmarks.timing import duration, row


def measured_build(spec: str, store: Path, jobs: int) -> tuple[float, float]:
    """Wall seconds and peak megabytes of the whole command, imports included."""
    command = [sys.executable, "-m", "rbcv", "build", spec, "--store", str(store), "--jobs", str(jobs)]
    start = time.perf_counter()
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return time.perf_counter() - start, usage.ru_maxrss / 1024


def run(store: Path, full_solve: float) -> None:
    wall, memory = measured_build("fin", store, 1)
    row("`fin` build, 1 job", duration(wall), f"full solve {duration(full_solve)}", f"{wall / full_solve:.0f} solves")
    row("`fin` build, peak memory", f"{memory:.0f} MB", "", "")
