"""A diffusion spec, discretised; and finer versions of it, to estimate the discretisation's error."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from rbcv_core.errors import SpecError, unknown
from rbcv_core.variables.expressions import parse_scalar
from rbcv_core.variables.space import Space
from rbcv_offline.basis.system import AffineSystem
from rbcv_offline.fem.assembly import Assembled, Modes, assemble
from rbcv_offline.fem.fields import MAX_MODES, Expansion, expand
from rbcv_offline.fem.meshes.domain import Domain
from rbcv_offline.fem.meshes.mesh_file import mesh_from_file
from rbcv_offline.fem.meshes.rectangles import mesh_rectangles
from rbcv_offline.fem.meshes.refinement import refine
from rbcv_offline.spec.diffusion import DiffusionSpec

_NEGLIGIBLE_VARIANCE = 0.02  # of what the truncation leaves out
_MAX_EXTRA_MODES = 64


@dataclass(frozen=True)
class DiffusionProblem:
    spec: DiffusionSpec
    space: Space
    domain: Domain
    expansions: dict[str, Expansion]  # untruncated
    fields: dict[str, Modes]

    @cached_property
    def assembled(self) -> Assembled:
        return assemble(self.spec, self.space, self.domain, self.fields)

    def refined(self) -> AffineSystem:
        """The same problem with every edge halved."""
        # A new grid also follows the discs more closely.
        domain = refine(self.domain) if self.spec.mesh.file else mesh_rectangles(self.spec, 2, self.space.scope)
        return assemble(self.spec, self.space, domain, self.fields).system

    def extended(self) -> AffineSystem | None:
        """The same problem with more modes in each field, as further inputs; None if there are no more."""
        inputs, samples, fields = dict(self.space.inputs), dict(self.space.samples), dict(self.fields)
        for index, (name, whole) in enumerate(self.expansions.items()):
            kept, left = len(self.fields[name].expansion), whole.left_out()
            wanted = kept + 1 + int(np.count_nonzero(left[kept:] > _NEGLIGIBLE_VARIANCE * left[kept - 1]))
            extra = min(wanted, len(whole), kept + _MAX_EXTRA_MODES) - kept
            source = self.space.inputs[whole.field.input]
            # The further modes follow the law of the last entry.
            arguments = self.space.law_arguments[whole.field.input]
            if extra > 0 and all(argument.width == 1 for argument in arguments):
                tail = f"_tail{index}"
                inputs[tail] = source.model_copy(update={"size": extra})
                if whole.field.input in samples:
                    samples[tail] = samples[whole.field.input]
                amplitudes = [*self.fields[name].amplitudes, f"({whole.field.std}) * {tail}"]
                fields[name] = Modes(whole.truncated(kept + extra), amplitudes)
        if len(inputs) == len(self.space.inputs):
            return None
        return assemble(self.spec, self.space.replaced(inputs=inputs, samples=samples), self.domain, fields).system


def discretise(spec: DiffusionSpec, space: Space, notes: list[str], folder: Path = Path()) -> DiffusionProblem:
    """Mesh the domain and expand its fields. A field with a tolerance sets its input's size.

    A mesh file's path is relative to `folder`.
    """
    domain = mesh_from_file(spec, folder, notes) if spec.mesh.file else mesh_rectangles(spec, 1, space.scope)
    inputs, expansions, fields = dict(space.inputs), {}, {}
    for name, field in spec.fields.items():
        key = f"model.fields.{name}"
        if field.input not in inputs:
            raise SpecError(f"{key}.input: {unknown('random input', field.input, inputs)}")
        parse_scalar(field.std, space.scope, f"{key}.std")
        whole = expansions[name] = _expand(spec, domain, name)
        size = inputs[field.input].size
        if field.tolerance is not None:
            if "size" in inputs[field.input].model_fields_set:
                raise SpecError(f"{key}.tolerance: chooses the size of random.{field.input}; give only one of them")
            tied = any(field.input in copula.inputs for copula in space.copulas)
            if tied or field.input in space.with_ancestors(space.inputs.keys() - {field.input}):
                raise SpecError(
                    f"{key}.tolerance: cannot choose the size of random.{field.input}, on which other inputs depend; "
                    "give its size instead"
                )
            size = min(1 + int(np.count_nonzero(whole.left_out() > field.tolerance)), len(whole))
            inputs[field.input] = inputs[field.input].model_copy(update={"size": size})
        elif size > MAX_MODES:
            raise SpecError(f"random.{field.input}.size: a field may have at most {MAX_MODES} modes, got {size}")
        kept = min(size, len(whole))
        reason = f" of the {size} asked (the kernel's numerical rank)" if kept < size else ""
        left_out = whole.left_out()[kept - 1]
        notes.append(f"Field {name!r} keeps {kept} modes{reason} and leaves out {left_out:.2%} of its variance.")
        if field.length < whole.spacing:
            notes.append(
                f"Field {name!r} has a length of {field.length:g}, below the {whole.spacing:.2g} that its expansion "
                "resolves, so its modes and the share left out are inaccurate."
            )
        entries = [field.input] if kept == size else [f"{field.input}[{k}]" for k in range(kept)]
        fields[name] = Modes(whole.truncated(kept), [f"({field.std}) * {entry}" for entry in entries])
    return DiffusionProblem(spec, space.replaced(inputs=inputs), domain, expansions, fields)


def _expand(spec: DiffusionSpec, domain: Domain, name: str) -> Expansion:
    field, mesh = spec.fields[name], domain.mesh
    cells = [domain.regions[key] for key, region in spec.regions.items() if region.field == name]
    facets = [domain.boundaries[key] for key, boundary in spec.boundaries.items() if boundary.field == name]
    # Boundaries may overlap, and the support holds each facet once.
    nodes = mesh.t[:, np.concatenate(cells)] if cells else mesh.facets[:, np.unique(np.concatenate(facets))]
    simplices = mesh.p.T[nodes.T]
    if field.along is not None:
        axis, extents = "xyz".index(field.along), np.ptp(simplices, axis=(0, 1))
        if axis >= mesh.dim() or not extents[axis] > 1e-9 * extents.max():
            raise SpecError(f"model.fields.{name}.along: the field's support has no extent along {field.along}")
    return expand(field, simplices)
