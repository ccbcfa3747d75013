"""python -m benchmarks.emulator [borehole] [coverage] [chaos]: all three parts, unless some are named."""

import argparse
import tempfile
from pathlib import Path

from threadpoolctl import threadpool_limits

from benchmarks.emulator import borehole, chaos, coverage
from benchmarks.emulator.cases import CASES

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("parts", nargs="*", default=["borehole", "coverage", "chaos"])
parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
parser.add_argument("--runs", nargs="+", type=int, default=[1000, 200])
parser.add_argument("--rebuilds", type=int, default=20, help="for the coverage")
parser.add_argument("--fits", type=int, default=3, help="for the comparison with polynomial chaos")
parser.add_argument("--store", type=Path, help="with the fin, if it is built already")
arguments = parser.parse_args()
with threadpool_limits(1), tempfile.TemporaryDirectory() as folder:
    if "borehole" in arguments.parts:
        borehole.widths(arguments.runs)
        borehole.times(arguments.store or Path(folder))
    if "coverage" in arguments.parts:
        coverage.study(arguments.cases, arguments.runs, arguments.rebuilds)
    if "chaos" in arguments.parts:
        chaos.compare(arguments.cases, arguments.runs, arguments.fits)
