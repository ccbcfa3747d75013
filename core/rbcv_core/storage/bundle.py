"""The bundle format: a JSON manifest and one safetensors file. Reading one runs no code."""

import hashlib
import json
import os
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import safetensors.numpy
from pydantic import Field, ValidationError
from safetensors import SafetensorError

from rbcv_core.contract.catalogue import BuildRecord
from rbcv_core.contract.posteriors import MmseRequest
from rbcv_core.contract.requests import Budget
from rbcv_core.contract.variables import Output
from rbcv_core.errors import BundleError
from rbcv_core.estimation.bank import Bank
from rbcv_core.estimation.integrands import OutputIntegrand
from rbcv_core.estimation.smoothing import Lines, SmoothedIntegrand
from rbcv_core.estimation.statistics import Statistic
from rbcv_core.estimation.task import Task
from rbcv_core.external.command import CommandModel
from rbcv_core.external.python import PythonModel
from rbcv_core.external.umbridge import UmbridgeModel
from rbcv_core.inference.integrand import PosteriorSource
from rbcv_core.inference.kernel_table import KernelTable
from rbcv_core.models.base import Entries, Model
from rbcv_core.models.discretisation import Discretisation
from rbcv_core.models.domain import MAX_UNDEFINED
from rbcv_core.models.emulator import Emulator
from rbcv_core.models.formula import FormulaModel
from rbcv_core.models.reduced import ReducedModel
from rbcv_core.records import Array, Floats, Record
from rbcv_core.risk.bank import RiskBank
from rbcv_core.storage.migrations import migrate
from rbcv_core.validation import Number, Positive, Strict

FORMAT_VERSION = 2
MANIFEST = "manifest.json"
ARRAYS = "arrays.safetensors"

AnyModel = Annotated[
    FormulaModel | ReducedModel | PythonModel | UmbridgeModel | CommandModel, Field(discriminator="kind")
]


class QueryDefaults(Strict):
    """What a query gets if it does not say."""

    rel_tol: Positive | None = None
    """The half-width to reach, relative to the estimate."""
    abs_tol: Positive | None = None
    """The half-width to reach."""
    max_samples: Budget = 400_000
    """The most model evaluations to spend on one answer."""
    max_undefined: Annotated[Number, Field(ge=0, le=1e-3)] = MAX_UNDEFINED
    """The largest probability that answers may leave out, where the model is undefined or beyond a pole."""


class OutputBank(Record):
    """Serves a family of entries: one output's, or those of several outputs."""

    entries: list[str]
    bank: Bank
    sources: Array  # (sources, parameter entries): the parameter values that the greedy picked
    source_entries: list[list[str]]  # for each of those, the entries that it picked there

    @cached_property
    def positions(self) -> dict[str, int]:
        return {entry: position for position, entry in enumerate(self.entries)}

    def integrand(self, model: Model, entries: Entries, rows: Floats) -> OutputIntegrand:
        return OutputIntegrand(model, entries, rows, model.columns(tuple(self.entries)))

    def task(self, model: Model, entries: Entries, statistic: Statistic, points: int = 1) -> Task:
        """For so many points, but still without their parameters."""
        positions = np.tile([self.positions[entry] for entry in entries], points)
        sources = zip(self.source_entries, self.sources, strict=True)
        return Task(
            self.integrand(model, entries, np.empty((0, 0))),
            statistic,
            self.bank,
            self.bank.calibration(statistic.name).of(positions),
            [self.integrand(model, tuple(picked), row) for picked, row in sources],
            # A rare jump may show in the bound alone, so every draw needs one. And corrections need a calibration.
            two_levels=model.shape(entries) != "jumping" and statistic.name in self.bank.calibrations,
        )


class SmoothedBank(OutputBank):
    """Serves the mean of one output that bends or jumps. Its draws are coordinates in the lines' basis."""

    lines: Lines

    def integrand(self, model: Model, entries: Entries, rows: Floats) -> SmoothedIntegrand:
        return SmoothedIntegrand(model, entries, rows, model.columns(tuple(self.entries)), self.lines)


class PosteriorBank(Record):
    bank: Bank
    sources: list[PosteriorSource]
    targets: list[str]  # on which it was calibrated
    search_size: int  # of the surrogate on which modes are sought


class Bundle(Record):
    name: str
    description: str
    kind: str
    spec: dict[str, Any]  # a record of what was built; nothing online depends on it
    outputs: dict[str, Output]
    build: BuildRecord
    defaults: QueryDefaults
    model: AnyModel
    banks: list[OutputBank]
    risk_banks: list[RiskBank] = Field(default_factory=list)
    smoothed: dict[str, SmoothedBank] = Field(default_factory=dict)  # by output
    discretisation: Discretisation | None = None
    inference_defaults: QueryDefaults
    posterior: PosteriorBank | None = None
    likelihood: KernelTable | None = None
    emulator: Emulator | None = None
    example_mmse: MmseRequest | None = None
    checksum: str = Field("", exclude=True)  # of both files; set when they are read

    def bank_for(self, entry: str) -> OutputBank:
        return next(stored for stored in self.banks if entry in stored.positions)


def _digest(manifest: dict[str, Any]) -> str:
    """Of the content, so that a change of line endings does not count as damage."""
    content = {key: value for key, value in manifest.items() if key != "checksums"}
    return hashlib.sha256(json.dumps(content, separators=(",", ":")).encode()).hexdigest()


def write_bundle(bundle: Bundle, folder: Path) -> None:
    """Write both files into `folder`, and flush them to the disk."""
    arrays: dict[str, Any] = {}
    manifest = {"format_version": FORMAT_VERSION, **bundle.model_dump(mode="json", context=arrays)}
    data = safetensors.numpy.save(arrays)
    manifest["checksums"] = {MANIFEST: _digest(manifest), ARRAYS: hashlib.sha256(data).hexdigest()}
    for name, content in ((ARRAYS, data), (MANIFEST, json.dumps(manifest, indent=1).encode())):
        with (folder / name).open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())


def read_manifest(folder: Path) -> dict[str, Any]:
    """The manifest, with its format version and checksum verified."""
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
    except OSError as error:
        raise BundleError(f"cannot read {MANIFEST}: {error.strerror}") from None
    except (ValueError, RecursionError):
        raise BundleError(f"{MANIFEST} is truncated or not JSON") from None
    if not isinstance(manifest, dict) or not isinstance(manifest.get("format_version"), int):
        raise BundleError(f"{MANIFEST} is not an rbcv manifest")
    if manifest["format_version"] > FORMAT_VERSION:
        raise BundleError(
            f"the bundle has format {manifest['format_version']}, newer than {FORMAT_VERSION}: upgrade rbcv"
        )
    checksums = manifest.get("checksums")
    if not isinstance(checksums, dict) or checksums.get(MANIFEST) != _digest(manifest):
        raise BundleError(f"{MANIFEST} does not match its checksum: it was altered")
    return manifest


def read_bundle(folder: Path) -> Bundle:
    manifest = read_manifest(folder)
    try:
        data = (folder / ARRAYS).read_bytes()
    except OSError as error:
        raise BundleError(f"cannot read {ARRAYS}: {error.strerror}") from None
    if hashlib.sha256(data).hexdigest() != (checksums := manifest.pop("checksums")).get(ARRAYS):
        raise BundleError(f"{ARRAYS} does not match its checksum: it is truncated or was altered")
    manifest["checksum"] = checksums[MANIFEST] + checksums[ARRAYS]
    try:
        migrate(manifest, manifest.pop("format_version"))
        return Bundle.model_validate(manifest, context=safetensors.numpy.load(data))
    except (ValidationError, SafetensorError, LookupError, TypeError, AttributeError) as error:
        raise BundleError(f"the bundle does not follow its format: {str(error)[:300]}") from None
