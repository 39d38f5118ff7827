from pathlib import Path

import pytest
from bokeh.document import Document
from bokeh.models import Plot

import eegnl
from eegnl.dashboards.registry import DASHBOARDS


@pytest.fixture(scope="module")
def study():
    whole = eegnl.simulate.speech_study(n_subjects=2, n_trials=3, duration=10, sfreq=50)
    return whole.sel(channel=whole.channels[::8])


@pytest.mark.parametrize("name", ["trf", "quadratic"])
def test_a_dashboard_with_formatted_sliders_shows_in_two_notebook_cells(study, name):
    dashboard = DASHBOARDS[name](study)
    for document in (Document(), Document()):
        document.add_root(dashboard.__panel__().get_root(document))
        assert list(document.select({"type": Plot}))


def test_each_dashboard_has_a_script_for_panel_serve():
    scripts = Path(eegnl.__file__).with_name("apps").glob("*.py")
    assert {script.stem for script in scripts} == set(DASHBOARDS)
