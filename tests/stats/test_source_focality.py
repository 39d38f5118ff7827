import numpy as np
import pytest
import xarray as xr

from eegnl.stats import focality
from tests.stats.sources import source_fit


def test_numbers_match_a_case_worked_by_hand():
    fit = source_fit((-40, 0, 20, 100, (0, 4, 0)), (-40, 40, 20, 150, (3, 0, 0)))
    truth = xr.Dataset({"position": (("hemisphere", "axis"), [[-0.043, 0.004, 0.02], [0, 0, 0]])})
    numbers = focality(fit, truth).squeeze()
    left = numbers.sel(hemisphere="left")
    assert left.error == pytest.approx(0.005) and left.peak_lag == 0.1
    assert left.spread == pytest.approx(0.04 * 3 / 5)
    assert left.latency_spread == pytest.approx(0.05 * 3 / 5 * 4 / 5)
    assert left.sparsity == pytest.approx((14 - 7 / 5) / 13)  # 4 × 7 × 7 sources
    assert numbers.sel(hemisphere="right").to_array().isnull().all()


def test_equal_sources_have_no_sparsity():
    fit = source_fit()
    np.testing.assert_allclose(focality(fit + 1).sparsity, 0, atol=1e-12)


def test_a_dipole_shared_by_neighbours_outweighs_a_larger_lone_source():
    up = np.array([0, 0, 1])
    fit = source_fit((40, 0, 0, 100, up), (60, 0, 0, 100, up), (20, 60, 60, 100, 1.5 * up))
    finer = fit.assign_coords({axis: fit[axis] / 2 for axis in "xyz"})
    found = focality(finer).position.sel(hemisphere="right").squeeze()
    np.testing.assert_allclose(found, [0.025, 0, 0])


def test_a_sensor_fit_and_an_empty_window_are_refused():
    with pytest.raises(TypeError, match="fit_ncrf"):
        focality(xr.Dataset({"weights": (("channel", "lag"), np.ones((2, 2)))}))
    with pytest.raises(ValueError, match="seconds, not ms"):
        focality(source_fit().sel(lag=slice(80, 160)))
