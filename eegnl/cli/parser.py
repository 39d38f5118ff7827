"""Argument parsing, and errors as one sentence."""

import argparse
import re
from typing import Any, NoReturn


class UsageError(ValueError):
    """Arguments that make no sense, whatever the data."""


class Parser(argparse.ArgumentParser):
    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        # Before Python 3.13, argparse takes -1e-2 for an option.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See {self.prog} --help.")


def sentence(error: Exception) -> str:
    """One line, but for a list of problems, which keeps a line for each."""
    text = "\n- ".join(" ".join(item.split()) for item in str(error).split("\n- "))
    if isinstance(error, ValueError | OSError) and text:
        return text
    return f"{type(error).__name__}: {text}" if text else type(error).__name__
