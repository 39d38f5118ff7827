"""Sketches of TRFs: over lag, over channel and lag, and over the head."""

import numpy as np

from eegnl.data.checks import check_known
from eegnl.engine.arrays import Array
from eegnl.plots.head import flatten, topomap
from eegnl.plots.sketch import (
    GREY,
    INK,
    ORANGE,
    Axis,
    Limits,
    Line,
    Marks,
    Picture,
    Sketch,
    band,
    bundle,
    lag_axis,
    reach,
    rule,
    span,
)
from eegnl.plots.summary import Responses, mean_and_error, positions_of, titled


def butterfly(trfs: Responses, lag: float | None = None, channel: str | None = None) -> Sketch:
    lags, scaled = trfs.lags, trfs.ordinary.copy()
    error = " ± SE" if len(trfs.values) > 1 else ""
    layers: list[Marks] = [bundle(lags, trfs.mean, trfs.channels, color=GREY, line_width=0.7)]
    extremes = []
    if scaled.sum() > 1:
        power, spread = trfs.power
        style = {"color": INK, "line_width": 2}
        layers += [band(lags, power, spread, INK), Line(lags, power, style, legend=f"GFP{error}")]
        extremes += [power, power + spread]
    if channel is not None or len(trfs.channels) == 1:
        channel = check_known(channel or trfs.channels[0], trfs.channels, "channel", "The fit")
        mean, spread = mean_and_error(trfs.values[:, trfs.channels.index(channel)])
        style = {"color": ORANGE, "line_width": 2}
        layers += [
            band(lags, mean, spread, ORANGE),
            Line(lags, mean, style, legend=channel + error),
        ]
        extremes += [mean, mean - spread, mean + spread]
    x, y = _lag_axis(trfs), span(np.vstack([trfs.mean[scaled], *extremes]), below=0.18)
    layers += [rule(x.limits, (0, 0), line_alpha=0.5), _cursor(trfs, lag, y)]
    return Sketch(titled(trfs.fit, f"TRF to {trfs.feature}"), x, Axis(trfs.label, y), layers)


def image(trfs: Responses, lag: float | None = None) -> Sketch:
    order = rows(trfs)
    x, y = _lag_axis(trfs), (-0.5, len(order) - 0.5)
    picture = Picture(trfs.mean[order], x.limits, y, reach(trfs.mean[trfs.ordinary]), trfs.label)
    names = tuple(trfs.channels[row] for row in order)
    title = "Channels" if positions_of(trfs.fit) is None else "Channels, front to back"
    layers: list[Marks | Picture] = [picture, _cursor(trfs, lag, y)]
    return Sketch(titled(trfs.fit, title), x, Axis("Channel", y, names=names), layers)


def scalp(trfs: Responses, lag: float | None = None, channel: str | None = None) -> Sketch:
    index = trfs.lag_index(lag)
    title = titled(trfs.fit, f"TRF at {trfs.lags[index]:.4g} ms")
    # One scale for all lags, so that a weak moment looks weak.
    limit = reach(trfs.mean[trfs.ordinary])
    positions = positions_of(trfs.fit)
    return topomap(title, trfs.mean[:, index], positions, trfs.channels, limit, trfs.label, channel)


def rows(trfs: Responses) -> Array:
    """The image's channels from the bottom up."""
    positions = positions_of(trfs.fit)
    if positions is None:
        return np.arange(len(trfs.channels))[::-1]
    return np.argsort(np.nan_to_num(flatten(positions)[:, 1], nan=-np.inf), kind="stable")


def _lag_axis(trfs: Responses) -> Axis:
    return lag_axis(trfs.lags, trfs.fit.attrs.get("sfreq", 1000))


def _cursor(trfs: Responses, lag: float | None, height: Limits) -> Line:
    at = trfs.lags[trfs.lag_index(lag)]
    return rule((at, at), height, line_dash="dashed")
