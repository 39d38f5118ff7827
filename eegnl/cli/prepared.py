"""What `eegnl prepare` did, subject by subject."""

import numpy as np
import pandas as pd

from eegnl.data.study import Study, contents_of


def describe_preparation(study: Study, aligned: bool) -> str:
    """`aligned` says that the trials were cut from recordings, so that clocks matter."""
    contents, lines = contents_of(study), [str(study)]
    for subject, trials in contents.trials.items():
        minutes = sum(len(trial.eeg) for trial in trials) / contents.sfreq / 60
        rows = {"Trials": f"{len(trials)}, {minutes:.1f} min"}
        if aligned or contents.alignment is not None:
            rows["Alignment"] = _alignment(_own(contents.alignment, subject))
        if contents.bad_channels is not None:
            rows["Bad channels"] = _bad_channels(_own(contents.bad_channels, subject))
        lines += [f"Subject {subject}", *(f"  {label:<14} {text}" for label, text in rows.items())]
    return "\n".join(lines)


def _own(table: pd.DataFrame | None, subject: str) -> pd.DataFrame:
    return pd.DataFrame() if table is None else table[table["subject"] == subject]


def _alignment(rows: pd.DataFrame) -> str:
    if rows.empty:
        return "as given; the files hold nothing to measure clock drift with"
    parts = []
    for method, own in rows.groupby("method", sort=False):
        text = f"by {method}, {len(own)} point{'s' * (len(own) > 1)}"
        if len(drifts := own["drift"].dropna()):
            span = dict.fromkeys(f"{drift:+.0f}" for drift in (drifts.min(), drifts.max()))
            text += f", drift {' to '.join(span)} ppm"
        if len(residuals := 1000 * own["residual"].dropna()) > 2:  # any two points fit a line
            text += f", residual {np.sqrt(np.mean(residuals**2)):.2f} ms rms"
            text += f" (largest {residuals.abs().max():.2f})"
        parts.append(text)
    return "; ".join(parts)


def _bad_channels(rows: pd.DataFrame) -> str:
    found = (f"{row.channel} ({row.reason}; {row.action})" for row in rows.itertuples())
    return ", ".join(found) or "none"
