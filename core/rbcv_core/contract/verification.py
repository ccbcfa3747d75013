"""What `rbcv verify` finds."""

from rbcv_core.contract.answers import Reply


class Coverage(Reply):
    """At one confidence, over the rebuilds whose answer was certified."""

    confidence: float
    certified: int
    covered: int
    passed: bool
    """The count is not significantly below the confidence."""


class CoverageCheck(Reply):
    """One query, asked of every rebuild."""

    query: str
    abs_tol: float | None
    reference: float
    """The median, if each rebuild is asked at parameters of its own."""
    reference_error: float
    """The reference's own standard error."""
    coverages: list[Coverage]
    uncertified_share: float
    median_width_ratio: float | None
    """Half-width over true error at 95%; an exact normal interval gives 2.9. Null if errors are round-off."""
    conclusive: bool
    """The reference is sharp enough to judge these intervals."""


class BoundCheck(Reply):
    """One output's reduced bound at one basis size, against full solves."""

    output: str
    basis_size: int
    samples: int
    violations: int
    largest_share: float
    """The largest ratio of true error to bound."""


class Verification(Reply):
    model: str
    rebuilds: int
    coverage: list[CoverageCheck]
    bounds: list[BoundCheck]
    passed: bool
