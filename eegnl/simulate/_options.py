"""Checks and random streams that simulated studies share."""

from numbers import Integral
from typing import Any

import numpy as np

from eegnl.data.checks import check_number


def stream(seed: int, *key: int) -> np.random.Generator:
    """A generator of its own for each key, so that adding a trial or subject changes no other."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


def check_whole(value: Any, argument: str, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{argument} is {value!r}. Pass a whole number, {least} or more.")


def check_within(value: Any, argument: str, unit: str, least: float, most: float = np.inf) -> None:
    if not least <= check_number(value, argument, unit) <= most:
        allowed = f"{least:g} or more" if most == np.inf else f"from {least:g} to {most:g}"
        raise ValueError(f"{argument} is {value!r}. Pass a number {allowed}, in {unit}.")
