"""A null distribution as a table, per subject and for the group."""

from collections.abc import Sequence

import pandas as pd
import xarray as xr

from eegnl.stats.chance import p_value, upper_limit
from eegnl.stats.tables import channel_mean, label_rows, on_channels, with_dim, with_group


def chance_table(chance: xr.Dataset, channels: str | Sequence[str] | None = None) -> pd.DataFrame:
    """Each subject's score against its null, and the group mean's against the null of that mean.

    Parameters
    ----------
    chance
        A result of `chance_level` or `bin_shuffle`.
    channels
        The channels to average over, by default all. Each permutation is averaged like the score.

    Returns
    -------
    pandas.DataFrame
        `subject` ("group" in the last rows), any `condition`, `score`, `null_mean`, `threshold`
        (the null's 95th percentile), the one-sided and uncorrected `p`, and `n_permutations`.

    Examples
    --------
    >>> import eegnl
    >>> study = eegnl.simulate.speech_study(n_subjects=2, n_trials=3, duration=10, noise=0.2)
    >>> fit = eegnl.fit_trf(study.sel(channel="Cz"), "envelope", 0, 0.3, alpha=1)
    >>> chance_table(eegnl.stats.chance_level(fit, study, n=19))[["subject", "p"]]
      subject     p
    0     s01  0.05
    1     s02  0.05
    2   group  0.05
    """
    if not isinstance(chance, xr.Dataset) or not {"score", "null"} <= set(chance):
        raise TypeError("Pass the whole result of chance_level(fit, study) or bin_shuffle.")
    score, null = (with_dim(on_channels(chance[v], channels), "subject") for v in ("score", "null"))
    score, null = channel_mean(score), channel_mean(null.where(score.notnull()))
    # A mean over fewer subjects would be noisier, so the group keeps what all of them have.
    complete = (null.notnull() | score.isnull()).all("subject")
    score = with_group(score, score.mean("subject")).transpose("subject", ...)
    null = with_group(null, null.mean("subject").where(complete))
    columns = {
        "score": score,
        "null_mean": null.mean("permutation"),
        "threshold": upper_limit(null),
        "p": p_value(score, null),
        "n_permutations": null.count("permutation"),
    }
    flat = {name: values.transpose(*score.dims).values.ravel() for name, values in columns.items()}
    return label_rows(score, score.dims).assign(**flat)
