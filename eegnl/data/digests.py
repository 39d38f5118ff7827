"""Names for samples that follow from their values alone, whichever file holds them."""

import hashlib
from typing import Any

import numpy as np

from eegnl.data.signal import Signal

DIGEST_BYTES = 32


def new_digest(shape: tuple[int, int], dtype: np.dtype) -> Any:
    """A hash that waits for the rows, in C order."""
    return hashlib.sha256(f"{shape[0]} {shape[1]} {np.dtype(dtype).str}".encode())


def digest_of(signal: Signal) -> str:
    """This reads the samples, unless their file has the digest."""
    if signal.digest is None:
        digest, values = new_digest(signal.shape, signal.dtype), signal.open()
        for rows in signal.pages():
            digest.update(np.ascontiguousarray(values[rows], signal.dtype).data)
        signal.digest = digest.hexdigest()
    return signal.digest
