"""What trial folds make of a feature that has nothing to do with the sound.

DTU listeners 1 to 12 at 1 to 8 Hz, all channels, lags of -0.1 to 0.4 s, nested alpha. Every trial
presents one envelope. The features are 8 amplitude bins of that envelope, shifted circularly by 10,
25 and 40 s. Scores are means over channels and shifts. Needs EEGNL_DATA.
"""

import warnings

import numpy as np

import eegnl
from eegnl.features import amplitude_bins

SHIFTS = (10, 25, 40)  # s


def main() -> None:
    study = eegnl.datasets.dtu(range(1, 13)).filter(1, 8)
    envelope = study.feature("envelope", study.subjects[0], 0).values
    warnings.simplefilter("ignore")  # trial folds on repeats warn, which is the point
    for cv in ("trial", "stimulus"):
        scores = []
        for shift in SHIFTS:
            unrelated = [np.roll(envelope, round(shift * study.sfreq), axis=0)] * 10
            shifted = study.with_features({"unrelated": unrelated})
            fit = eegnl.fit_trf(shifted, amplitude_bins("unrelated", 8), -0.1, 0.4, cv=cv)
            scores.append(fit.score.mean("channel"))
        test = eegnl.stats.paired_test(sum(scores) / len(scores), 0).iloc[0]
        print(
            f"{cv} folds: r = {test.mean_a:.4f}, d = {test.d:.2f}, p = {test.p:.2g}, n = {test.n:g}"
        )


if __name__ == "__main__":
    main()
