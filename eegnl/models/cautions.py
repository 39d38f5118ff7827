"""What a user should know about a fit before trusting it, one sentence for all subjects."""

from collections.abc import Iterator, Sequence

import numpy as np

from eegnl.data.checks import listing
from eegnl.engine.arrays import Array
from eegnl.models.problem import Problem
from eegnl.models.ridge_fit import RidgeFit

# Losing a few samples to NaN is normal, and only counted.
_MUCH_MISSING = 0.25


def some(names: Sequence[str], most: int = 4) -> str:
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def ridge_cautions(
    problems: Sequence[Problem],
    fits: Sequence[RidgeFit],
    alphas: Array,
    inputs: Sequence[str],
    outputs: Sequence[str],
) -> Iterator[str]:
    """`inputs` and `outputs` label the columns of each side."""
    flat, missing = [], []
    labels = np.array([*inputs, *outputs])
    for problem, fit in zip(problems, fits, strict=True):
        if names := labels[np.concatenate([fit.flat_inputs, fit.flat_outputs])].tolist():
            flat.append(f"{listing(names, 4)} of {problem.name}")
        share = 1 - fit.n_samples / sum(problem.x.lengths)
        if share > _MUCH_MISSING:
            counts = [side.n_missing.sum(axis=0) * ~side.absent for side in (problem.x, problem.y)]
            worst = str(labels[np.concatenate(counts).argmax()])
            missing.append(f"{share:.0%} of {problem.name} (most often in {worst!r})")
    if flat:
        yield (
            f"Flat or empty, so given NaN and left out of the choice of alpha: {some(flat)}. "
            "Drop or interpolate a flat channel."
        )
    if missing:
        yield (
            f"Samples left out for NaN: {some(missing)}. A sample goes when any channel is NaN "
            "there, so drop channels that often are."
        )
    for end, edge, remedy in (
        ("smallest", alphas.min(), "smaller"),
        ("largest", alphas.max(), "larger"),
    ):
        at_edge = [
            problem.name
            for problem, fit in zip(problems, fits, strict=True)
            if alphas[fit.best] == edge and not np.isnan(fit.cv_score).all()
        ]
        if at_edge and len(alphas) > 1 and edge > 0:
            yield (
                f"The best alpha lies at the edge of the grid ({edge:g}, its {end}) "
                f"for {some(at_edge)}. Add {remedy} values; with no response to find, any may win."
            )
