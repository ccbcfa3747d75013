"""The kinds of model. Each is the class of its keys under `[model]`, among them `kind` and `outputs`, and of methods.

`prepare` makes the model; `estimate_error` says whether its distance from a continuous one is wanted.
`full_model` makes it as the spec states it, with no reduction and no run, for `rbcv check`; it may add to `notes`.
`forecast` says what a build would take, from a few evaluations at most.
"""

from rbcv_offline.kinds.affine import AffineKind
from rbcv_offline.kinds.command import CommandKind
from rbcv_offline.kinds.diffusion import DiffusionKind
from rbcv_offline.kinds.formula import FormulaKind
from rbcv_offline.kinds.python import PythonKind
from rbcv_offline.kinds.umbridge import UmbridgeKind

ModelKind = FormulaKind | DiffusionKind | AffineKind | PythonKind | UmbridgeKind | CommandKind
