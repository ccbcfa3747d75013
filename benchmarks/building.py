"""The cost of `rbcv build fin`, in full solves and in memory."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.fin import Fin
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


def run(fin: Fin) -> None:
    with tempfile.TemporaryDirectory() as folder:
        runs = {jobs: [measured_build("fin", Path(folder), jobs) for _ in range(3)] for jobs in (1, 2)}
    (one, memory), (two, _) = (sorted(runs[jobs])[1] for jobs in (1, 2))
    row("`rbcv build fin`, 1 job, imports included", duration(one), "", fin.in_solves(one), "1,000 full solves")
    row("The same with 2 jobs", duration(two), f"1 job {duration(one)}", f"{one / two:.2f} times faster", "aim: 1.6")
    row("Its peak memory", f"{memory:.0f} MB", "", "", "1 GB")
