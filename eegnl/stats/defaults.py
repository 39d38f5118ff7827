"""The model to fit when nobody has named one."""

from eegnl.data.checks import check_known, check_number
from eegnl.data.study import Study

# One penalty for all subjects smooths all alike, which a comparison of latencies needs.
COMMON_ALPHA = 1.0


def choose_feature(study: Study, feature: str | None = None) -> str | None:
    """The named feature, or else the envelope, or else the first; None if there is none."""
    names = study.features
    if feature is not None:
        return check_known(feature, names, "feature")
    return "envelope" if "envelope" in names else next(iter(names), None)


def usual_window(sfreq: float) -> tuple[float, float]:
    """Lags in seconds. At brainstem rates half a second would be thousands of them."""
    return (-0.01, 0.03) if sfreq > 1024 else (-0.1, 0.4)


def choose_window(
    sfreq: float, tmin: float | None = None, tmax: float | None = None
) -> tuple[float, float]:
    """The usual window with either end replaced, wide enough to give a TRF a shape."""
    first, last = usual_window(sfreq)
    first = first if tmin is None else check_number(tmin, "tmin", "seconds")
    last = last if tmax is None else check_number(tmax, "tmax", "seconds")
    if (last - first) * sfreq < 3:
        raise ValueError(
            f"The lags from tmin={first:g} to tmax={last:g} s span fewer than 3 samples at "
            f"{sfreq:g} Hz. Put tmin before tmax, and widen the window."
        )
    return first, last
