"""A call to the public API that can be both run and printed, so that the two cannot differ."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import xarray as xr

from eegnl.dashboards import shared
from eegnl.data.derived import Derived
from eegnl.data.study import Study


@dataclass(frozen=True)
class Call:
    """`eegnl.function(study.sel(**selection), *args, **options)`. Each value's repr is code."""

    function: Callable[..., xr.Dataset]
    selection: Mapping[str, Any]
    args: tuple[Any, ...] = ()
    options: Mapping[str, Any] = field(default_factory=dict)
    package: str = "eegnl"  # where the function has its public name

    def with_options(self, **options: Any) -> "Call":
        return replace(self, options={**self.options, **options})

    def run(self, study: Study) -> xr.Dataset:
        """A copy of the result that all visitors share."""

        def compute() -> xr.Dataset:
            chosen = study.sel(**self.selection) if self.selection else study
            return self.function(chosen, *self.args, **self.options)

        result: xr.Dataset = shared.result(study, (self.function, self.code), compute)
        return result.copy(deep=True)

    @property
    def code(self) -> str:
        chosen = f"study.sel({', '.join(_named(self.selection))})" if self.selection else "study"
        arguments = ", ".join([chosen, *map(repr, self.args), *_named(self.options)])
        derived = ", ".join(sorted(set(_derivations([self.args, self.options]))))
        imports = "import eegnl\n" + (f"from eegnl.features import {derived}\n" if derived else "")
        return f"{imports}result = {self.package}.{self.function.__name__}({arguments})"


def _named(values: Mapping[str, Any]) -> list[str]:
    return [f"{name}={value!r}" for name, value in values.items()]


def _derivations(value: Any) -> Iterator[str]:
    """The functions of `eegnl.features` that a value's repr calls."""
    if isinstance(value, Derived):
        yield value.function
        yield from _derivations(value.source)
    elif isinstance(value, Mapping | list | tuple):
        for item in value.items() if isinstance(value, Mapping) else value:
            yield from _derivations(item)
