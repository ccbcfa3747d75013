"""How hard the builder works. Every key has a default."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, StrictBool

from rbcv_core.validation import Count, Number, Positive, Strict

_LARGEST_BANK = (
    128  # controls, if the spec sets no limit. A query then takes five times the draws of the smallest bank's.
)
_MANY_SOURCES = 64  # Half of the largest bank. benchmarks/block.py checks what `for_sources` makes of it.
_MOST_TRAINING_FACTOR = 4  # The greedy's time grows with the samples.


def _power_of_two(value: int) -> int:
    if value & (value - 1):
        raise ValueError(f"must be a power of two, such as {1 << value.bit_length()}")
    return value


PowerOfTwo = Annotated[Count, Field(le=1 << 20), AfterValidator(_power_of_two)]


class BasisSettings(Strict):
    tolerance: Positive = 1e-8
    measure: Literal["output", "solution"] = "output"
    max_size: Annotated[Count, Field(le=300)] = 200
    training: Annotated[Count, Field(le=1 << 20)] = 512
    check: Annotated[Count, Field(le=1 << 20)] = 512
    batch: Annotated[Count, Field(le=64)] | None = None

    def training_count(self, parameters: int) -> int:
        """With many parameter entries, a basis would fit the default samples ten times better than fresh ones."""
        if "training" in self.model_fields_set:
            return self.training
        return self.training * min(max(parameters // 2, 1), _MOST_TRAINING_FACTOR)


class BankSettings(Strict):
    variance_reduction: Annotated[Number, Field(gt=1)] = 1e9
    max_controls: Annotated[int, Field(strict=True, ge=0, le=200)] | None = None
    max_sources: Annotated[int, Field(strict=True, ge=0, le=200)] | None = None
    training: Annotated[Count, Field(le=20_000)] = 128
    grid: Annotated[Count, Field(ge=2)] | None = None
    greedy_samples: Annotated[Count, Field(ge=8, le=1 << 14)] = 512
    fit_samples: Annotated[Count, Field(ge=2, le=1 << 14)] | None = None
    test_samples: Annotated[Count, Field(ge=4, le=1 << 14)] = 96
    replicates: Annotated[Count, Field(ge=8, le=1024)] = 32
    replicate_samples: Annotated[Count, Field(le=1 << 20)] = 2048
    sampling: Literal["sobol", "independent"] = "sobol"
    widen: StrictBool = True
    two_level: StrictBool = True
    held_out: Annotated[Count, Field(ge=4, le=1000)] = 24
    calibration_samples: Annotated[Count, Field(ge=128, le=1 << 16)] = 2048
    direct_samples: Annotated[PowerOfTwo, Field(ge=64)] = 8192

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

    def fit_count(self, controls: int) -> int:
        return self.fit_samples or max(32, 3 * (1 + controls))

    def fit_pool(self, fit_count: int) -> int:
        """How many draws the fit points are chosen from."""
        return max(4 * fit_count, self.calibration_samples // 2)


class PosteriorBankSettings(BankSettings):
    variance_reduction: Annotated[Number, Field(gt=1)] = 1e6
    max_controls: Annotated[int, Field(strict=True, ge=0, le=200)] | None = 40
    training: Annotated[Count, Field(le=20_000)] = 192
    test_samples: Annotated[Count, Field(ge=4, le=1 << 14)] = 192
    replicate_samples: Annotated[Count, Field(le=1 << 20)] = 512
