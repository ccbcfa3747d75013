"""The study of generated models: `python -m benchmarks.generated [--risks | --calibration] [--cases 2000]`."""

import argparse
import sys

import joblib

from benchmarks.generated.families import CALIBRATION_FAMILIES, FAMILIES, RISK_FAMILIES
from benchmarks.generated.study import FALSE_ALARM, repeats, run, verdict

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--risks", action="store_true", help="Probabilities, quantiles and CVaR, in place of moments")
    parser.add_argument("--calibration", action="store_true", help="The evidence, unknown noise and Student's noise")
    parser.add_argument("--repeats", type=int, default=10, help="Fresh seeds for each case that misses")
    parser.add_argument("--cases", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0, help="The first case's index; with --cases 1, it runs alone")
    parser.add_argument("--jobs", type=int, default=joblib.cpu_count(), help="Default: all cores")
    arguments = parser.parse_args()
    for name, least in (("cases", 1), ("first", 0), ("jobs", 1), ("repeats", 0)):
        if getattr(arguments, name) < least:
            parser.error(f"--{name} must be at least {least}")
    indices, outcomes = range(arguments.first, arguments.first + arguments.cases), []
    families, parallel = (
        RISK_FAMILIES if arguments.risks else CALIBRATION_FAMILIES if arguments.calibration else FAMILIES,
        joblib.Parallel(arguments.jobs, return_as="generator"),
    )
    for outcome in parallel(joblib.delayed(run)(index, families) for index in indices):
        outcomes.append(outcome)
        if outcome.wrong or not outcome.certified or arguments.cases == 1:
            print(outcome.description, end="\n\n", flush=True)
    table, passed = verdict(outcomes)
    print(table, end="\n\n", flush=True)
    missed = [outcome.case for outcome in outcomes if outcome.wrong and arguments.repeats]
    for index in missed:
        again = parallel(joblib.delayed(run)(index, families, index + 1 + i) for i in range(arguments.repeats))
        line, good = repeats(list(again), FALSE_ALARM / len(missed))
        print(line, flush=True)
        passed &= good
    sys.exit(not passed)
