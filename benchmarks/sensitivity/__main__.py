"""python -m benchmarks.sensitivity [--problems N]: beside the peers; or the coverage, on N problems of each family."""

import argparse
import tempfile
from pathlib import Path

from threadpoolctl import threadpool_limits

from benchmarks.sensitivity import generated, peers

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--problems", type=int)
parser.add_argument("--store", type=Path, help="with the examples, if they are built already")
arguments = parser.parse_args()
with threadpool_limits(1), tempfile.TemporaryDirectory() as folder:
    if arguments.problems:
        generated.study(range(arguments.problems))
    else:
        peers.compare(arguments.store or Path(folder))
