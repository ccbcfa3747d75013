"""The study of generated models: `python -m benchmarks.generated [--cases 2000] [--first 0] [--jobs N]`."""

import argparse
import sys

import joblib

from benchmarks.generated.study import run, verdict

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0, help="The first case's index; with --cases 1, it runs alone")
    parser.add_argument("--jobs", type=int, default=joblib.cpu_count(), help="Default: all cores")
    arguments = parser.parse_args()
    for name, least in (("cases", 1), ("first", 0), ("jobs", 1)):
        if getattr(arguments, name) < least:
            parser.error(f"--{name} must be at least {least}")
    indices, outcomes = range(arguments.first, arguments.first + arguments.cases), []
    for outcome in joblib.Parallel(arguments.jobs, return_as="generator")(map(joblib.delayed(run), indices)):
        outcomes.append(outcome)
        if outcome.wrong or not outcome.certified or arguments.cases == 1:
            print(outcome.description, end="\n\n", flush=True)
    table, passed = verdict(outcomes)
    print(table)
    sys.exit(not passed)
