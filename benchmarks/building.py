"""The cost of `rbcv build fin`, in full solves and in memory."""

import functools
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

import rbcv
from benchmarks.fin import Fin
from benchmarks.timing import duration, row, seconds


def measured_build(spec: str, store: Path, jobs: int) -> tuple[float, float]:
    """Wall seconds and peak megabytes of the whole command, imports included."""
    command = [sys.executable, "-m", "rbcv", "build", spec, "--store", str(store), "--jobs", str(jobs)]
    start = time.perf_counter()
    # The kernel's own count of peak memory would start from this large process's, so it is sampled instead.
    process, peak = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL), 0
    while process.poll() is None:
        peak = max(peak, process.memory_info().rss)
        time.sleep(0.02)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return time.perf_counter() - start, peak / 2**20


def run(fin: Fin) -> None:
    with tempfile.TemporaryDirectory() as folder:
        one, two = seconds(*(functools.partial(rbcv.build, "fin", folder, jobs=jobs) for jobs in (1, 2)), rounds=3)
        wall, memory = sorted(measured_build("fin", Path(folder), 1) for _ in range(3))[1]
    row("`fin` build, 1 job", duration(one), "", fin.in_solves(one), "1,000 full solves")
    row("The same with 2 jobs", duration(two), f"1 job {duration(one)}", f"{one / two:.2f} times faster", "aim: 1.6")
    row("The same as a command, imports included", duration(wall), "", fin.in_solves(wall), "")
    row("The command's peak memory", f"{memory:.0f} MB", "", "", "1 GB")
