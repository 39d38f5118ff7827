"""Features that are computed from other features, as small values that print as code."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar

from eegnl.data.signal import Signal
from eegnl.engine.arrays import Array

# What a derived feature takes from all of a study's stimuli, such as bin edges. JSON can hold it.
Calibration = dict[str, Any]


@dataclass(frozen=True, repr=False)
class Derived:
    """A subclass is a frozen dataclass, and `function` names the public function that makes it."""

    source: str | Derived

    function: ClassVar[str]
    _kinds: ClassVar[dict[str, type[Derived]]] = {}

    def __init_subclass__(cls) -> None:
        Derived._kinds[cls.function] = cls

    def __post_init__(self) -> None:
        if not isinstance(self.source, str | Derived):
            raise TypeError(
                f"{self.function} takes a feature's name, not a {type(self.source).__name__}. "
                f"Write {self.function}('envelope'), and pass that to a fit or to study.feature."
            )

    @property
    def name(self) -> str:
        """What results call it."""
        source = self.source if isinstance(self.source, str) else self.source.name
        return f"{self.function}({source})"

    @property
    def root(self) -> str:
        """The study's own feature that it comes from."""
        return self.source if isinstance(self.source, str) else self.source.root

    def calibrate(self, signals: Sequence[Signal]) -> Calibration:
        """Look once at the source in every distinct stimulus."""
        return {}

    def apply(self, values: Array, calibration: Calibration) -> Array:
        """One trial, (time, source columns) to (time, columns), keeping NaN as NaN."""
        raise NotImplementedError

    def width(self, source_width: int) -> int:
        return source_width

    def coords(self, source_width: int, calibration: Calibration) -> dict[str, list[float]]:
        """Numbers that describe each column."""
        return {}

    def __repr__(self) -> str:
        own = [(field, getattr(self, field.name)) for field in fields(self)[1:]]
        options = [f"{field.name}={value!r}" for field, value in own if value != field.default]
        return f"{self.function}({', '.join([repr(self.source), *options])})"


Feature = str | Derived


def encode_feature(feature: Feature) -> Any:
    """For JSON."""
    if isinstance(feature, str):
        return feature
    options = {field.name: getattr(feature, field.name) for field in fields(feature)}
    return {"function": feature.function, **options, "source": encode_feature(feature.source)}


def decode_feature(encoded: Any) -> Feature:
    if isinstance(encoded, str):
        return encoded
    options: dict[str, Any] = {
        k: tuple(v) if isinstance(v, list) else v for k, v in encoded.items()
    }
    kind = Derived._kinds[options.pop("function")]
    return kind(**{**options, "source": decode_feature(options["source"])})
