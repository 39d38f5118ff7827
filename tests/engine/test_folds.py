import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from eegnl.engine.crossval import training_sets
from eegnl.engine.folds import make_folds

trials = st.lists(st.tuples(st.integers(1, 120), st.integers(0, 4)), min_size=1, max_size=7)


def rows(parts):
    return [(trial, t) for part in parts for trial, a, b in part for t in range(a, b)]


@given(trials, st.integers(2, 7), st.integers(1, 30))
def test_training_is_all_that_lies_a_gap_away_from_the_held_out_stimulus_time(trials, k, gap):
    lengths, stimuli = zip(*trials, strict=True)
    folds = make_folds(lengths, stimuli, k, gap)
    everything = [(trial, t) for trial, n in enumerate(lengths) for t in range(n)]
    assert sorted(rows(folds.blocks)) == everything
    assert len(folds.outer) == k
    for held_out in training_sets(folds, nested=True):
        tested = {(stimuli[trial], t) for trial, t in rows(folds.blocks[b] for b in held_out)}
        near = {(s, t + d) for s, t in tested for d in range(-gap, gap + 1)}
        expected = [(trial, t) for trial, t in everything if (stimuli[trial], t) in near]
        assert sorted(rows(folds.parts[p] for p in folds.left_out(held_out))) == expected


def test_enough_trials_are_held_out_whole():
    folds = make_folds([10, 20, 30, 40, 50], range(5), 3, gap=5)
    assert [[span.trial for span in block] for block in folds.blocks] == [[0, 1], [2, 3], [4]]
    assert not folds.gaps
    assert np.isclose(folds.trials_in([0, 2]), 3)


def test_nesting_adds_one_training_set_per_pair_of_folds():
    folds = make_folds([100] * 10, range(10), 10, gap=5)
    assert len(training_sets(folds, nested=False)) == 10
    assert len(training_sets(folds, nested=True)) == 10 + 45
