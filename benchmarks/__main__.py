import tempfile
from pathlib import Path

from threadpoolctl import threadpool_limits

import rbcv
from benchmarks import building, kernel
from benchmarks.timing import row, seconds
from rbcv_core.estimation.streams import Stream
from rbcv_offline.designs import sample_set
from rbcv_offline.modelling import make_model
from rbcv_offline.spec.reading import load_spec
from rbcv_offline.workshop import Workshop

with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
    rbcv.build("fin", folder)  # Compiles the kernels, which happens once for an installation.
    made = make_model(load_spec("fin"), Workshop())
    sample = sample_set(made.model.space, Workshop().key(Stream.VERIFY), 1)
    row("Measure", "rbcv", "Beside it", "Ratio")
    row(*["---"] * 4)
    kernel.run(made.model)
    building.run(Path(folder), seconds(lambda: made.system.truth(*sample))[0])
