"""Print the tables of docs/amplitude-bins.md: amplitude bins against the envelope on DTU.

EEGNL_DATA=FOLDER python benchmarks/bins_comparison.py
"""

import warnings

import xarray as xr

import eegnl
from eegnl.features import amplitude_bins, log, onsets

CHANNELS = ["FC1", "FC2", "C3", "C4", "Cz", "FCz"]
ENCODINGS = ("within", "value", "indicator", "cumulative")
BINS = {encoding: amplitude_bins("envelope", encoding=encoding) for encoding in ENCODINGS}
ONSETS = onsets(log("envelope"))
MODELS = {
    "envelope": "envelope",
    "log": log("envelope"),
    "onsets": ONSETS,
    **BINS,
    "within + onsets": [BINS["within"], ONSETS],
    "cumulative + onsets": [BINS["cumulative"], ONSETS],
}
PAIRS = [
    ("within", "envelope"),
    ("within", "log"),
    ("cumulative", "envelope"),
    ("cumulative", "log"),
    ("within + onsets", "within"),
    ("cumulative + onsets", "cumulative"),
    ("cumulative + onsets", "onsets"),
]


def fit_all(study: eegnl.Study, cv: str) -> dict[str, xr.Dataset]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the leaky folds, and of an empty bin
        return {name: eegnl.fit_trf(study, f, -0.1, 0.4, cv=cv) for name, f in MODELS.items()}


def print_scores(fits: dict[str, dict[str, xr.Dataset]]) -> None:
    print("| model | stimulus folds | trial folds (leaky) |\n|---|---|---|")
    for name in MODELS:
        scores = [own[name].score.mean("channel").to_series() for own in fits.values()]
        print(f"| {name} |", *(f"{s.mean():.4f} ± {s.sem():.4f} |" for s in scores))


def print_tests(fits: dict[str, dict[str, xr.Dataset]]) -> None:
    print("| folds | a − b | Δr | d [95% CI] | t | p | p, Holm | Wilcoxon p |\n" + "|---" * 8 + "|")
    for cv, own in fits.items():
        for row in eegnl.stats.compare_models(own, pairs=PAIRS, correction="holm").itertuples():
            print(
                f"| {cv} | {row.model_a} − {row.model_b} | {row.difference:+.4f} "
                f"| {row.d:.2f} [{row.d_low:.2f}, {row.d_high:.2f}] | {row.t:.2f} "
                f"| {row.p:.2g} | {row.p_corrected:.2g} | {row.p_wilcoxon:.2g} |"
            )


def main() -> None:
    study = eegnl.datasets.dtu(subjects=range(1, 13)).sel(channel=CHANNELS).filter(1, 8)
    fits = {cv: fit_all(study, cv) for cv in ("stimulus", "trial")}
    print_scores(fits)
    print()
    print_tests(fits)


if __name__ == "__main__":
    main()
