"""The one cache of moments and decompositions, shared by all fits and visitors of a process."""

import os
from collections.abc import Hashable

from eegnl.engine.cache import Cache


def _limit() -> int:
    megabytes = os.environ.get("EEGNL_CACHE_MB", "").strip() or "400"
    if not megabytes.isdecimal():
        raise ValueError(f"EEGNL_CACHE_MB is {megabytes!r}. Set it to a whole number, such as 400.")
    return int(megabytes) * 10**6


CACHE = Cache(_limit())


class Key:
    """A long tuple that is hashed only once."""

    __slots__ = ("_hash", "items")

    def __init__(self, *items: Hashable) -> None:
        self.items, self._hash = items, hash(items)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Key) and self.items == other.items
