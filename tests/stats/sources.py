import numpy as np
import xarray as xr


def source_fit(*active):
    """Weights on a 20 mm grid that are zero but for each (x, y, z in mm, lag in ms, vector)."""
    side = np.arange(-60, 61, 20)
    grid = np.stack(np.meshgrid(side, side, side), axis=-1).reshape(-1, 3)
    weights = np.zeros((1, 1, len(grid), 3, 21))
    for *place, lag, vector in active:
        weights[0, 0, (grid == place).all(axis=1), :, lag // 10] = vector
    coords = {"subject": ["s01"], "feature": ["target"], "lag": np.arange(21) / 100}
    coords |= {axis: ("source", grid[:, i] / 1000) for i, axis in enumerate("xyz")}
    dims = ("subject", "feature", "source", "orientation", "lag")
    return xr.Dataset({"weights": (dims, weights)}, coords, {"simulated": 1})
