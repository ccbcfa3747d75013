"""The keys of a `diffusion` model: -div(conductivity grad u) = source."""

from typing import Annotated, Literal, Self

from pydantic import Field, StrictBool, model_validator

from rbcv_core.contract.variables import Output
from rbcv_core.errors import unknown
from rbcv_core.validation import Number, Positive, Strict, invalid

Scalar = Number | str
Span = Annotated[list[Number], Field(min_length=2, max_length=2)]


class MeshSpec(Strict):
    step: Scalar | None = None
    """The longest grid step of a generated mesh: a number or a constant expression."""
    file: Annotated[str, Field(min_length=1)] | None = None
    """Instead of `step`: a Gmsh file, relative to the spec."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.step is None) == (self.file is None):
            raise invalid("give either step, to mesh rectangles, or file, to read a Gmsh mesh")
        return self


class Rectangle(Strict):
    x: Span
    """[low, high]"""
    y: Span
    """[low, high]"""

    @model_validator(mode="after")
    def _has_area(self) -> Self:
        for axis, (low, high) in (("x", self.x), ("y", self.y)):
            if not low < high:
                raise invalid(f"must be [low, high] with low < high, got {[low, high]}", axis)
        return self


class Disc(Strict):
    """The cells of the domain whose centroids lie inside it."""

    centre: Span
    """[x, y]"""
    radius: Positive
    """In the mesh's unit of length."""


class Segment(Strict):
    """The part of the outline inside a box. A number fixes a coordinate; one left out is unrestricted."""

    x: Number | Span | None = None
    """A number, or [low, high]."""
    y: Number | Span | None = None
    """A number, or [low, high]."""


class Region(Strict):
    rectangles: list[Rectangle] = Field(default_factory=list)
    """With `mesh.step`: the rectangles that make up the region."""
    discs: list[Disc] = Field(default_factory=list)
    """With `mesh.step`: the discs that make up the region."""
    group: str | None = None
    """With `mesh.file`: the physical group. Default: this table's name."""
    conductivity: Scalar = 1.0
    """A positive number, or an expression."""
    source: Scalar | None = None
    """For each unit of area or volume."""
    field: str | None = None
    """The name of a field that multiplies `conductivity`."""


class Boundary(Strict):
    """conductivity du/dn + robin (u - ambient) = flux, or u = dirichlet. Insulated if nothing is given."""

    segments: list[Segment] = Field(default_factory=list)
    """With `mesh.step`: parts of the outline. `[{}]` is all of it."""
    group: str | None = None
    """With `mesh.file`: the physical group. Default: this table's name."""
    dirichlet: Scalar | None = None
    """The value of u. It excludes `flux` and `robin`."""
    flux: Scalar | None = None
    """Positive flows in."""
    robin: Scalar | None = None
    """The transfer coefficient."""
    ambient: Scalar | None = None
    """The u that `robin` pulls towards."""
    field: str | None = None
    """The name of a field that multiplies `robin`, or `flux` if there is no `robin`."""

    @model_validator(mode="after")
    def _one_condition(self) -> Self:
        if self.dirichlet is not None and (self.flux is not None or self.robin is not None):
            raise invalid("cannot be combined with flux or robin", "dirichlet")
        if self.ambient is not None and self.robin is None:
            raise invalid("needs a robin coefficient", "ambient")
        if self.field is not None and self.robin is None and self.flux is None:
            raise invalid("needs a robin coefficient or a flux to multiply", "field")
        return self


class RandomField(Strict):
    """The factor 1 + std sum_k sqrt(mu_k) phi_k(x) input[k], from the correlation kernel's eigenpairs."""

    input: str
    """The random input that holds the modes' amplitudes. Its `size` is the number of modes."""
    std: Scalar
    """The relative standard deviation before truncation, for inputs of variance 1."""
    length: Positive
    """The correlation length."""
    kernel: Literal["gaussian", "exponential", "matern"] = "gaussian"
    """How the correlation falls with distance."""
    smoothness: Annotated[Positive, Field(le=50)] | None = None
    """Of the Matern kernel. Default: 1.5."""
    along: Literal["x", "y", "z"] | None = None
    """The field varies with this coordinate alone."""
    tolerance: Annotated[Positive, Field(lt=1)] | None = None
    """The share of the variance that may be left out. It sets the input's `size`."""

    @model_validator(mode="after")
    def _smoothness_is_for_matern(self) -> Self:
        if self.smoothness is not None and self.kernel != "matern":
            raise invalid('belongs to kernel = "matern"', "smoothness")
        return self


class Integral(Output):
    boundary: str | None = None
    """The boundary over which u is integrated."""
    region: str | None = None
    """The region over which u is integrated."""
    average: StrictBool = False
    """Divide by the length, area or volume."""

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if (self.boundary is None) == (self.region is None):
            raise invalid("give either boundary or region")
        return self


class DiffusionSpec(Strict):
    kind: Literal["diffusion"]
    """A heat or diffusion problem, solved by finite elements."""
    mesh: MeshSpec
    """A grid step, or a mesh file."""
    regions: Annotated[dict[str, Region], Field(min_length=1)]
    """By name: the parts of the domain, with their materials."""
    boundaries: dict[str, Boundary] = Field(default_factory=dict)
    """By name: parts of the outline, with their conditions. The rest is insulated."""
    fields: dict[str, RandomField] = Field(default_factory=dict)
    """By name: random fields that regions or boundaries use."""
    outputs: Annotated[dict[str, Integral], Field(min_length=1)]
    """By name: integrals of the solution."""
    estimate_model_error: StrictBool = True
    """Estimate the mesh and truncation error. If it is left out, a large mesh goes without the estimate."""

    @model_validator(mode="after")
    def _places_suit_the_mesh(self) -> Self:
        if self.mesh.file is None:
            foreign, reason = ["group"], "belongs to a mesh file; remove it, or give mesh.file instead of mesh.step"
        else:
            foreign = ["rectangles", "discs", "segments"]
            reason = "cannot be combined with mesh.file, whose physical groups give the shapes; remove it"
        for table, places in (("regions", self.regions), ("boundaries", self.boundaries)):
            for name, place in places.items():
                for key in foreign:
                    if getattr(place, key, None):
                        raise invalid(reason, f"{table}.{name}.{key}")
        return self

    @model_validator(mode="after")
    def _names_exist(self) -> Self:
        for name, output in self.outputs.items():
            if output.boundary is not None and output.boundary not in self.boundaries:
                raise invalid(unknown("boundary", output.boundary, self.boundaries), f"outputs.{name}.boundary")
            if output.region is not None and output.region not in self.regions:
                raise invalid(unknown("region", output.region, self.regions), f"outputs.{name}.region")
        for table, places in (("regions", self.regions), ("boundaries", self.boundaries)):
            for name, place in places.items():
                if place.field is not None and place.field not in self.fields:
                    raise invalid(unknown("field", place.field, self.fields), f"{table}.{name}.field")
        inside = {region.field for region in self.regions.values()}
        outside = {boundary.field for boundary in self.boundaries.values()}
        for name in self.fields:
            if (name in inside) == (name in outside):
                raise invalid("must be used either by regions or by boundaries", f"fields.{name}")
        return self
