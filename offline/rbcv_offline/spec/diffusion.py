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
    file: Annotated[str, Field(min_length=1)] | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.step is None) == (self.file is None):
            raise invalid("give either step, to mesh rectangles, or file, to read a Gmsh mesh")
        return self


class Rectangle(Strict):
    x: Span
    y: Span

    @model_validator(mode="after")
    def _has_area(self) -> Self:
        for axis, (low, high) in (("x", self.x), ("y", self.y)):
            if not low < high:
                raise invalid(f"must be [low, high] with low < high, got {[low, high]}", axis)
        return self


class Disc(Strict):
    """The cells of the domain whose centroids lie inside it."""

    centre: Span
    radius: Positive


class Segment(Strict):
    """The part of the outline inside a box. A number fixes a coordinate; one left out is unrestricted."""

    x: Number | Span | None = None
    y: Number | Span | None = None


class Region(Strict):
    rectangles: list[Rectangle] = Field(default_factory=list)
    discs: list[Disc] = Field(default_factory=list)
    group: str | None = None
    conductivity: Scalar = 1.0
    source: Scalar | None = None
    field: str | None = None


class Boundary(Strict):
    """conductivity du/dn + robin (u - ambient) = flux, or u = dirichlet. Insulated if nothing is given."""

    segments: list[Segment] = Field(default_factory=list)
    group: str | None = None
    dirichlet: Scalar | None = None
    flux: Scalar | None = None
    robin: Scalar | None = None
    ambient: Scalar | None = None
    field: str | None = None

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
    std: Scalar
    length: Positive
    kernel: Literal["gaussian", "exponential", "matern"] = "gaussian"
    smoothness: Annotated[Positive, Field(le=50)] | None = None
    along: Literal["x", "y", "z"] | None = None
    tolerance: Annotated[Positive, Field(lt=1)] | None = None

    @model_validator(mode="after")
    def _smoothness_is_for_matern(self) -> Self:
        if self.smoothness is not None and self.kernel != "matern":
            raise invalid('belongs to kernel = "matern"', "smoothness")
        return self


class Integral(Output):
    boundary: str | None = None
    region: str | None = None
    average: StrictBool = False

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if (self.boundary is None) == (self.region is None):
            raise invalid("give either boundary or region")
        return self


class DiffusionSpec(Strict):
    kind: Literal["diffusion"]
    mesh: MeshSpec
    regions: Annotated[dict[str, Region], Field(min_length=1)]
    boundaries: dict[str, Boundary] = Field(default_factory=dict)
    fields: dict[str, RandomField] = Field(default_factory=dict)
    outputs: Annotated[dict[str, Integral], Field(min_length=1)]
    estimate_model_error: StrictBool = True
    """If it is left out, a large mesh goes without the estimate."""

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
