"""Small simulated studies, quick enough to fit many times."""

import numpy as np
import pandas as pd

import eegnl

CAP = ["Fz", "Cz", "Pz", "T7", "T8", "Oz"]
MARKUP = """<img src=x onerror="window.ran=1">'{a}$$x$$\\"""


def small_study(subjects=("a", "b", "c"), channels=CAP, features=None, spoil=None, **options):
    """The EEG follows the first feature by 100 ms, most on the second channel."""
    rng = np.random.default_rng(0)
    widths = {"envelope": 1, "bands": 2} if features is None else features
    heard = {name: [rng.normal(size=(400, k)) for _ in range(4)] for name, k in widths.items()}
    drive = next(iter(heard.values()), [np.zeros((400, 1))] * 4)
    gains = np.where(np.arange(len(channels)) == 1, 0.6, 0.2)
    eeg = {
        name: [gains * np.roll(x[:, :1], 5, 0) + rng.normal(size=(400, len(gains))) for x in drive]
        for name in subjects
    }
    for trial in eeg[subjects[-1]] if spoil is not None else []:
        trial[:, -1] *= spoil
    options = {"montage": "biosemi64", "conditions": ["left", "right"] * 2, **options}
    return eegnl.Study.from_arrays(eeg, heard, 50, channels, simulated=True, **options)


def marked_up_study():
    """Every name holds markup, quotes, braces and TeX."""
    import mne

    channels = [MARKUP + "left", MARKUP, MARKUP + "right"]
    places = [(-0.07, 0, 0.07), (0, 0.02, 0.13), (0.07, 0, 0.07)]
    montage = mne.channels.make_dig_montage(
        dict(zip(channels, places, strict=True)), coord_frame="head"
    )
    names = [MARKUP, "None"]
    return small_study(
        names,
        channels,
        dict.fromkeys(names, 1),
        montage=montage,
        conditions=names * 2,
        name=MARKUP,
        unit=MARKUP[:12],
    )


# Names that a page, a URL, Python or a spreadsheet could each take for something else.
HOSTILE = ["=1+1,\"é\"\n'x'", MARKUP, "None", "-1"]


def hostile_study(sfreq=32, n=320):
    """It feeds every dashboard that its rate allows, and all its names are from HOSTILE."""
    import mne

    rng = np.random.default_rng(0)
    places = [(-0.07, 0, 0.07), (0, 0.02, 0.13), (0.07, 0, 0.07), (0, 0.08, 0.08)]
    positions = dict(zip(HOSTILE, places, strict=True))
    sounds = {name: [rng.lognormal(size=n) for _ in range(4)] for name in HOSTILE[:2]}
    drives = [np.roll(np.log(x), 3)[:, None] * [0.5, 1, 0.5, 0.2] for x in sounds[HOSTILE[0]]]
    eeg = {name: [y + rng.normal(size=y.shape) for y in drives] for name in HOSTILE[:2]}
    onsets = [np.sort(rng.choice(n - sfreq // 2, 45, replace=False)) / sfreq for _ in range(4)]
    return eegnl.Study.from_arrays(
        eeg,
        sounds,
        sfreq,
        HOSTILE,
        mne.channels.make_dig_montage(positions, coord_frame="head"),
        HOSTILE[:2] * 2,
        [pd.DataFrame({"onset": own, "label": HOSTILE[:3] * 15}) for own in onsets],
        name=HOSTILE[0] + MARKUP,
        simulated=True,
    )
