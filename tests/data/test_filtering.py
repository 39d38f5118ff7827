import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

from eegnl import Study

NOISE = np.random.default_rng(0).normal(size=(3000, 2))
MIDDLE = slice(1000, 2000)
methods = pytest.mark.parametrize("method", ["fir", "butterworth"])


def filtered(values, *band, **options):
    return Study.from_arrays({"s": [values]}, {}, 64).filter(*band, **options).eeg("s", 0).values


@pytest.mark.parametrize("band", [(1, 8), (1, None), (None, 8)])
def test_the_default_filter_is_mnes(band):
    expected = mne.filter.filter_data(NOISE.T, 64, *band, verbose="error").T
    # Removing the offset first changes only what MNE's stop band lets through of it.
    assert_allclose(filtered(NOISE, *band), expected, atol=2e-3)


@pytest.mark.parametrize("order", [2, 4])
def test_the_butterworth_filter_is_scipys_away_from_the_ends(order):
    sos = signal.butter(order, (1, 8), "bandpass", fs=64, output="sos")
    result = filtered(NOISE, 1, 8, method="butterworth", order=order)
    assert_allclose(result[MIDDLE], signal.sosfiltfilt(sos, NOISE, axis=0)[MIDDLE], atol=1e-9)


@methods
def test_a_click_is_not_delayed(method):
    result = filtered(signal.unit_impulse(2001, 1000), 1, 8, method=method)[:, 0]
    assert result.argmax() == 1000
    assert_allclose(result, result[::-1], atol=1e-9)


@methods
def test_a_big_offset_vanishes_in_a_band_pass_and_survives_a_low_pass(method):
    for low, left in [(1, 0), (None, 1e6)]:
        shifted = filtered(NOISE + 1e6, low, 8, method=method)
        assert_allclose(shifted - left, filtered(NOISE, low, 8, method=method), atol=1e-8)


@methods
@pytest.mark.parametrize("low", [1, None])
def test_a_flat_channel_stays_exactly_flat(method, low):
    assert np.ptp(filtered(np.full(500, 0.1), low, 8, method=method)) == 0


@methods
def test_bad_samples_stay_bad_and_do_not_spread(method):
    values = np.column_stack([NOISE + 1e4, np.full(3000, np.nan)])
    values[:5, 0] = values[300:320, 0] = np.nan
    result, clean = (filtered(v, 1, 8, method=method) for v in (values, NOISE))
    assert_array_equal(np.isnan(result), np.isnan(values))
    assert_allclose(result[MIDDLE, :2], clean[MIDDLE], atol=2e-3)
    assert np.nanmax(np.abs(result)) < 3  # no ringing from a step at the gap


@methods
def test_a_trial_shorter_than_the_filter_keeps_its_shape_and_type(method):
    result = filtered(NOISE[:20].astype("f4"), 1, 8, method=method)
    assert (result.shape, result.dtype) == ((20, 2), "f4")
    assert np.isfinite(result).all()


@pytest.mark.parametrize("features", ["bands", ["bands"], np.array(["bands"])])
def test_only_the_named_features_are_filtered(study, given, features):
    result = study.filter(1, 8, features=features)
    assert_array_equal(result.feature("envelope", "s02", 1)[:, 0], given["features"]["envelope"][1])
    expected = filtered(given["features"]["bands"][1], 1, 8)
    assert_array_equal(result.feature("bands", "s02", 1), expected)
    assert result.history == ["band-pass 1 to 8 Hz, also of bands"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"l_freq": 8, "h_freq": 1}, "lower edge first"),
        ({"l_freq": None, "h_freq": None}, "is empty"),
        ({"h_freq": 32}, "below 32 Hz"),
        ({"l_freq": -1}, "l_freq is -1"),
        ({"method": "iir"}, "'fir' or 'butterworth'"),
        ({"order": 0}, "from 1 to 16"),
        ({"features": "pitch"}, "no feature 'pitch'"),
    ],
)
def test_an_impossible_filter_is_refused_with_the_remedy(study, arguments, message):
    with pytest.raises(ValueError, match=message):
        study.filter(**{"l_freq": 1, "h_freq": 8} | arguments)
