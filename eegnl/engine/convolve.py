"""A model's prediction."""

import numpy as np
from scipy import fft

from eegnl.engine.arrays import Array
from eegnl.engine.lags import Lags


def convolve(x: Array, pad: Array, weights: Array, first_lag: int) -> Array:
    """result[t, o] = Σ weights[c, step, o] · x[t − first_lag − step, c], with `pad` outside x.

    Shapes: x (time, inputs), pad (inputs,), weights (inputs, lags, outputs),
    result (time, outputs).
    """
    inputs, n_lags, outputs = weights.shape
    lags = Lags((first_lag,) * inputs, (n_lags,) * inputs)
    size = fft.next_fast_len(max(1024, 8 * n_lags), real=True)
    response = np.ascontiguousarray(fft.rfft(weights, size, axis=1).transpose(1, 0, 2))
    result = np.empty((len(x), outputs))
    for start in range(0, len(x), size - n_lags + 1):
        stop = min(start + size - n_lags + 1, len(x))
        spectrum = fft.rfft(lags.history(x, pad, start, stop), size).T
        block = fft.irfft((spectrum[:, None, :] @ response)[:, 0], size, axis=0)
        result[start:stop] = block[n_lags - 1 : n_lags - 1 + stop - start]
    return result
