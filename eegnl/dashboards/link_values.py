"""Settings as the text of a URL, and back. Text is only looked up, or read as a bounded number."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import param

from eegnl.data.checks import as_list, listing

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_LONGEST_NUMBER = 32  # characters
_UNSTATED = (-1000.0, 1000.0)  # the limits of a number whose dashboard states none


@dataclass(frozen=True)
class Choice:
    """A name stands as it is, whatever it looks like. None is the empty text."""

    objects: Sequence[Any]

    def write(self, value: Any) -> list[str]:
        return [_word(value)]

    def read(self, texts: list[str]) -> Any:
        return _look_up(_single(texts), self.objects)


@dataclass(frozen=True)
class Choices:
    """The key is repeated for each name, so that a name may hold any separator."""

    objects: Sequence[Any]
    nothing: Any = ()  # what the empty text stands for

    def write(self, value: Any) -> list[str]:
        return [_word(each) for each in as_list(value)] or [""]

    def read(self, texts: list[str]) -> Any:
        if texts == [""]:
            return None if self.nothing is None else []
        if len(texts) > len(self.objects) or len(set(texts)) < len(texts):
            raise ValueError(f"it takes up to {len(self.objects)} different names")
        return [_look_up(text, self.objects) for text in texts]


@dataclass(frozen=True)
class Numbers:
    """From `fewest` to `most` numbers with commas between them, or else one of the `words`."""

    low: float
    high: float
    whole: bool = False
    words: Sequence[Any] = ()
    fewest: int = 1
    most: int = 1

    def write(self, value: Any) -> list[str]:
        return [",".join(map(_word, as_list(value)))]

    def read(self, texts: list[str]) -> Any:
        text = _single(texts)
        if text in map(_word, self.words):
            return _look_up(text, self.words)
        numbers = [self._number(part) for part in text.split(",", self.most)]
        if not self.fewest <= len(numbers) <= self.most:
            raise ValueError(self._wanted)
        if self.fewest == 1:
            return numbers if len(numbers) > 1 else numbers[0]
        if numbers != sorted(numbers):
            raise ValueError("its end comes before its start")
        return tuple(numbers)

    def reaching(self, value: Any) -> "Numbers":
        """With limits that hold this value too, as a slider stretches to hold its first."""
        own = [float(one) for one in as_list(value) if isinstance(one, Real)]
        return replace(self, low=min([self.low, *own]), high=max([self.high, *own]))

    def _number(self, text: str) -> float:
        if len(text) > _LONGEST_NUMBER or not _NUMBER.fullmatch(text):
            raise ValueError(self._wanted)
        number = float(text)
        if not self.low <= number <= self.high or (self.whole and not number.is_integer()):
            raise ValueError(self._wanted)
        return int(number) if self.whole else number

    @property
    def _wanted(self) -> str:
        count = "a" if self.most == 1 else "up to " * (self.fewest < self.most) + str(self.most)
        noun = "whole " * self.whole + "number" + "s" * (self.most > 1)
        return f"it takes {count} {noun} from {self.low:g} to {self.high:g}"


Kind = Choice | Choices | Numbers
# By setting: the limits of its numbers, or its whole kind where the parameter's class cannot tell.
Limits = dict[str, tuple[float, float] | Kind]


def kind_of(parameter: Any, stated: tuple[float, float] | Kind | None) -> Kind | None:
    """None for a parameter that a URL cannot hold."""
    if isinstance(stated, Kind):
        return stated
    if isinstance(parameter, param.ListSelector):
        return Choices(list(parameter.objects))
    if isinstance(parameter, param.Selector):
        return Choice(list(parameter.objects))
    if isinstance(parameter, param.Boolean):
        return Choice([False, True])
    low, high = stated or _UNSTATED
    words = [None] * bool(parameter.allow_None)
    if isinstance(parameter, param.Range):
        return Numbers(low, high, words=words, fewest=2, most=2)
    if isinstance(parameter, param.Number):
        return Numbers(low, high, isinstance(parameter, param.Integer), words)
    return None


def clipped(text: str, most: int = 40) -> str:
    return text if len(text) <= most else f"{text[: most - 1]}…"


def _word(value: Any) -> str:
    if value is None or isinstance(value, str):
        return value or ""
    if isinstance(value, bool):
        return str(value).lower()
    return str(value) if isinstance(value, Integral) else repr(float(value)).removesuffix(".0")


def _single(texts: list[str]) -> str:
    if len(texts) != 1:
        raise ValueError("it is given more than once")
    return texts[0]


def _look_up(text: str, objects: Sequence[Any]) -> Any:
    for value in objects:
        if _word(value) == text:
            return value
    known = [_word(value) for value in objects if value is not None]
    raise ValueError(f"{clipped(text)!r} is not among {listing(known, 6) or 'the choices'}")
