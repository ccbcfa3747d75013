"""The coverage study: `python -m benchmarks.coverage [--rebuilds N] [CASE ...]`."""

import argparse
import sys

import rbcv
from benchmarks import hard_cases, risk_cases
from rbcv.cli.checking import coverage_table

CASES = hard_cases.CASES | risk_cases.CASES

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"Default: all of {', '.join(CASES)}")
    parser.add_argument("--rebuilds", type=int, default=400)
    parser.add_argument("--jobs", type=int)
    arguments = parser.parse_args()
    passed = True
    for name in arguments.cases or CASES:
        case = CASES[name]
        found = rbcv.verify(
            case.spec, rebuilds=arguments.rebuilds, requests=case.requests, known=case.known, jobs=arguments.jobs
        )
        good = found.passed and not (case.smooth and any(check.uncertified_share for check in found.coverage))
        print(f"{name}: {'passed' if good else 'FAILED'}\n\n{coverage_table(found.coverage)}\n", flush=True)
        passed &= good
    sys.exit(not passed)
