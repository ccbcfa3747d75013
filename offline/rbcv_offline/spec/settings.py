"""How hard the builder works. Every key has a default."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, StrictBool

from rbcv_core.validation import Count, Number, Positive, Strict

_LARGEST_BANK = (
    128  # controls, if the spec sets no limit. A query then takes five times the draws of the smallest bank's.
)
_MANY_SOURCES = 64  # Half of the largest bank. benchmarks/block.py checks what `for_sources` makes of it.
# examples/asian-option checks these.
_FOR_LINES = {
    "training": 32,
    "greedy_samples": 128,
    "held_out": 8,
    "calibration_samples": 512,
    "replicate_samples": 512,
    "direct_samples": 1024,
}
_MOST_LINE_SOURCES, _FEWEST_REPLICATES = 16, 16
_MOST_TRAINING_FACTOR = 4  # The greedy's time grows with the samples.


def _power_of_two(value: int) -> int:
    if value & (value - 1):
        raise ValueError(f"must be a power of two, such as {1 << value.bit_length()}")
    return value


PowerOfTwo = Annotated[Count, Field(le=1 << 20), AfterValidator(_power_of_two)]


class BasisSettings(Strict):
    tolerance: Positive = 1e-8
    """The relative error bound at which the basis stops growing."""
    measure: Literal["output", "solution"] = "output"
    """Whether `tolerance` is for the outputs or for the solution's norm."""
    max_size: Annotated[Count, Field(le=300)] = 200
    """The most basis vectors."""
    training: Annotated[Count, Field(le=1 << 20)] = 512
    """The samples on which the greedy bounds the error. The default grows with the number of parameters."""
    check: Annotated[Count, Field(le=1 << 20)] = 512
    """The fresh samples on which the finished basis is checked."""
    batch: Annotated[Count, Field(le=64)] | None = None
    """How many full solves are made at once."""

    def training_count(self, parameters: int) -> int:
        """With many parameter entries, a basis would fit the default samples ten times better than fresh ones."""
        if "training" in self.model_fields_set:
            return self.training
        return self.training * min(max(parameters // 2, 1), _MOST_TRAINING_FACTOR)


class BankSettings(Strict):
    variance_reduction: Annotated[Number, Field(gt=1)] = 1e9
    """The greedy stops when the controls reduce every training query's variance by this factor."""
    max_controls: Annotated[int, Field(strict=True, ge=0, le=200)] | None = None
    """The most controls. With 0, every query samples directly."""
    max_sources: Annotated[int, Field(strict=True, ge=0, le=200)] | None = None
    """The most parameter values at which controls are taken; each costs a run for every draw of the means."""
    training: Annotated[Count, Field(le=20_000)] = 128
    """The parameter values among which the greedy chooses."""
    grid: Annotated[Count, Field(ge=2)] | None = None
    """Train on a grid with so many values of each parameter instead."""
    greedy_samples: Annotated[Count, Field(ge=8, le=1 << 14)] = 512
    """The draws on which the greedy estimates variances."""
    fit_samples: Annotated[Count, Field(ge=2, le=1 << 14)] | None = None
    """The draws on which a query fits the controls' coefficients. By default, three for each and at least 32."""
    test_samples: Annotated[Count, Field(ge=4, le=1 << 14)] = 96
    """The draws on which a query's first round averages the residual."""
    replicates: Annotated[Count, Field(ge=8, le=1024)] = 32
    """The independent replicates of the controls' means."""
    replicate_samples: Annotated[Count, Field(le=1 << 20)] = 2048
    """The draws in each replicate."""
    sampling: Literal["sobol", "independent"] = "sobol"
    """How the replicates' draws are made."""
    widen: StrictBool = True
    """Draw from a wider law and weight back, which reaches the tails."""
    two_level: StrictBool = True
    """Let a small reduced basis serve the controls, and sample its difference to a larger one."""
    held_out: Annotated[Count, Field(ge=4, le=1000)] = 24
    """The parameter values on which the intervals are calibrated."""
    calibration_samples: Annotated[Count, Field(ge=128, le=1 << 16)] = 2048
    """The draws that the calibration resamples."""
    direct_samples: Annotated[PowerOfTwo, Field(ge=64)] = 8192
    """The draws of a first round without controls."""
    smooth: StrictBool = True
    """Try to integrate along lines for the mean of an output that bends or jumps."""

    @property
    def most_controls(self) -> int:
        """The greedy needs four draws for each, to tell a control from its noise."""
        return min(_LARGEST_BANK if self.max_controls is None else self.max_controls, self.greedy_samples // 4)

    @property
    def most_sources(self) -> int:
        return self.most_controls if self.max_sources is None else min(self.max_sources, self.most_controls)

    def for_sources(self, sources: int) -> Self:
        """With many sources, the counts that the spec leaves open grow.

        The fit then takes most of a query's draws, so more test draws cost little. And the means' error decides
        whether a tolerance sends a query to direct sampling, which takes a hundred times as long.
        """
        if sources <= _MANY_SOURCES:
            return self
        larger = {"test_samples": 3 * self.test_samples, "replicate_samples": 2 * self.replicate_samples}
        return self.model_copy(update={key: n for key, n in larger.items() if key not in self.model_fields_set})

    def for_lines(self) -> Self:
        """A line takes some fifty runs, so a smoothed output's bank has fewer of everything. A budget may halve any."""
        fewer = {key: min(getattr(self, key), most) for key, most in _FOR_LINES.items()}
        fewer["max_sources"] = min(self.most_sources, _MOST_LINE_SOURCES)
        fewer["max_controls"] = min(self.most_controls, fewer["greedy_samples"] // 4)
        settings = self.model_copy(update={**fewer, "grid": None})
        settings.model_fields_set.clear()
        return settings

    def with_means_within(self, draws: int) -> Self:
        """With at most so many draws behind the controls' means. Sobol points gain most from large replicates."""
        size = min(self.replicate_samples, 1 << max((draws // _FEWEST_REPLICATES).bit_length() - 1, 0))
        return self.model_copy(update={"replicate_samples": size, "replicates": min(self.replicates, draws // size)})

    def fit_count(self, controls: int) -> int:
        return self.fit_samples or max(32, 3 * (1 + controls))

    def fit_pool(self, fit_count: int) -> int:
        """How many draws the fit points are chosen from."""
        return max(4 * fit_count, self.calibration_samples // 2)


class PosteriorBankSettings(BankSettings):
    variance_reduction: Annotated[Number, Field(gt=1)] = 1e6
    """The greedy stops when the controls reduce every training query's variance by this factor."""
    max_controls: Annotated[int, Field(strict=True, ge=0, le=200)] | None = 40
    """The most controls. With 0, every posterior is sampled directly."""
    training: Annotated[Count, Field(le=20_000)] = 192
    """The synthetic queries among which the greedy chooses."""
    test_samples: Annotated[Count, Field(ge=4, le=1 << 14)] = 192
    """The draws on which a query's first round averages the residual."""
    replicate_samples: Annotated[Count, Field(le=1 << 20)] = 512
    """The draws in each replicate."""


class RiskSettings(BankSettings):
    above: list[str] = Field(default_factory=list)
    """The outputs, or entries, whose upper tail gets a bank."""
    below: list[str] = Field(default_factory=list)
    """Those whose lower tail gets one."""
    rarest: Annotated[Number, Field(ge=1e-12, le=0.01)] = 1e-6
    """The smallest probability that the banks serve. A rarer one is searched for and sampled directly."""
    variance_reduction: Annotated[Number, Field(gt=1)] = 1e5
    """The greedy's goal, for every training query."""
    max_controls: Annotated[int, Field(strict=True, ge=0, le=200)] | None = 32
    """The most controls."""
    test_samples: Annotated[Count, Field(ge=4, le=1 << 14)] = 224
    """The lines on which a query averages what the controls leave."""
    replicate_samples: Annotated[Count, Field(le=1 << 20)] = 2048
    """The lines in each replicate of the controls' means."""


class EmulatorSettings(Strict):
    runs: Annotated[Count, Field(ge=100, le=100_000)]
    """All the runs of the model that the build may make. More give narrower intervals, and higher confidences."""
