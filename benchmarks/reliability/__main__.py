"""Probabilities beside OpenTURNS, and the fin's in full solves, on one thread. Prints Markdown tables."""

import argparse
import tempfile
from pathlib import Path

from threadpoolctl import threadpool_limits

from benchmarks.fin import Fin
from benchmarks.reliability import fin, timings
from benchmarks.reliability.problems import PROBLEMS

NAMES = [*PROBLEMS, "fin"]

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("problems", nargs="*", metavar="PROBLEM", help=f"Default: all of {', '.join(NAMES)}")
parser.add_argument("--rounds", type=int, default=timings.ROUNDS, help="Runs of each method, each with its own seed")
arguments = parser.parse_args()
if unknown := set(arguments.problems) - set(NAMES):
    parser.error(f"unknown problems: {', '.join(sorted(unknown))}")
if arguments.rounds < 1:
    parser.error("--rounds must be at least 1")

with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
    names = arguments.problems or NAMES
    if problems := [name for name in names if name in PROBLEMS]:
        timings.run(problems, Path(folder), arguments.rounds)
    if "fin" in names:
        fin.run(Fin(Path(folder), ["fin"]))
