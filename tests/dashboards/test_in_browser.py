"""The TRF explorer in real Chromium."""

# ruff: noqa: F811 (fixtures are imported, then named as arguments)
import os
from pathlib import Path

import nbformat
import pytest

import eegnl
from eegnl.dashboards.registry import DASHBOARDS
from tests.browser import browser, eegnl_serve, free_port, panel_serve, serving, visit  # noqa: F401
from tests.dashboards.studies import MARKUP, marked_up_study, small_study

X_RANGE = "[view.model.x_range.start, view.model.x_range.end]"


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("served") / "study.nc"
    small_study().save(path)
    return path


@pytest.fixture(scope="module")
def url(path):
    with eegnl_serve(path) as address:
        yield address


def move_slider(one, key="End", code="alpha=10000.0"):
    with one.redrawing("TRF to"):
        one.slider("Regularization").press(key)
    one.wait_for_text(code)


def test_every_dashboard_has_its_script():
    scripts = Path(eegnl.__file__).with_name("apps").glob("*.py")
    assert {script.stem for script in scripts} == set(DASHBOARDS)


def test_the_slider_redraws_for_one_visitor_only_and_the_page_fits_a_laptop(visit, url):
    one = visit(url).wait_for_plots(6)
    move_slider(one)
    one.wait_for_text("not nested")
    assert one.overflow() == [0, 0]
    other = visit(url.replace("localhost", "127.0.0.1") + "/trf").wait_for_plots(6)
    assert other.page.get_by_role("checkbox").is_checked()
    other.page.set_viewport_size({"width": 720, "height": 768})
    other.page.wait_for_function("plots().every(v => v.el.getBoundingClientRect().right <= 720)")
    assert other.overflow()[0] == 0


def test_clicks_choose_the_lag_and_the_sensor_and_zoom_survives(visit, url):
    one = visit(url).wait_for_plots(6)
    one.wait_for_plot("TRF at 100 ms")
    one.page.mouse.click(*one.point("TRF to", 240, 0.1))
    one.wait_for_plot("TRF at 240 ms")
    with one.redrawing("TRF to"):
        one.page.mouse.click(*one.point("Held-out score", -0.75, 0))
    legend = "view.model.center.find(m => m.type == 'Legend').items[1].label.value"
    assert one.read("TRF to", legend) == "T7 ± SE"

    one.page.mouse.move(*one.point("TRF to", 0, 0.3))
    one.page.mouse.down()
    one.page.mouse.move(*one.point("TRF to", 200, -0.05), steps=4)
    one.page.mouse.up()
    zoomed = one.read("TRF to", X_RANGE)
    assert zoomed == pytest.approx([0, 200], abs=5)
    one.slider("Lag window").last.press("ArrowRight")
    one.wait_for_text("tmax=0.41")
    move_slider(one)
    assert one.read("TRF to", X_RANGE) == zoomed
    assert one.read("Channels", X_RANGE)[1] > 409


def test_an_impossible_setting_leaves_the_plots_standing(visit, url):
    one = visit(url).wait_for_plots(6)
    one.page.get_by_label("Channels (").select_option([])
    one.wait_for_text("No channel is selected")
    assert one.page.evaluate("plots().length") == 6
    one.page.get_by_label("Channels (").select_option(["Cz"])
    one.wait_for_text("channel=['Cz']")
    assert one.page.get_by_role("alert").count() == 0


def test_panel_serve_shows_names_with_markup_as_text(visit, tmp_path):
    marked_up_study().save(tmp_path / "names.nc")
    with panel_serve(tmp_path / "names.nc") as address:
        one = visit(f"{address}/trf").wait_for_plots(6)
        one.page.get_by_label("Subject", exact=True).select_option(label=MARKUP)
        one.wait_for_text("study.sel(subject=")
        for title, x, y in [("Channels", 100, 2), ("Held-out score", 0, 0.1)]:
            one.page.mouse.move(*one.point(title, x, y), steps=3)
            one.page.locator(".bk-tooltip-row-value", has_text=MARKUP).first.wait_for()
            one.page.mouse.move(0, 0)
        move_slider(one)
        assert one.page.locator("img").count() == 0
        assert one.page.evaluate("window.ran") is None


def test_panel_serve_says_in_the_page_that_the_study_is_missing(visit, tmp_path):
    with panel_serve(tmp_path / "gone.nc") as address:
        page = visit(f"{address}/trf").page
        assert "gone.nc does not exist" in page.get_by_role("alert").inner_text()


def test_a_jupyterlab_cell_shows_a_live_dashboard_without_an_extension_call(visit, path, tmp_path):
    cells = [
        f"import eegnl\nview = eegnl.dashboards.TRFExplorer(eegnl.load({str(path)!r}))\nview",
        "print('Python has', view.result.best_alpha.values[0]); view.lag = 0.3",
    ]
    notebook = nbformat.v4.new_notebook(cells=[*map(nbformat.v4.new_code_cell, cells)])
    notebook.metadata.kernelspec = {"name": "python3", "display_name": "Python 3"}
    nbformat.write(notebook, tmp_path / "view.ipynb")
    homes = ["JUPYTER_CONFIG_DIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR"]
    env = {**os.environ, **{name: str(tmp_path / name) for name in homes}}
    options = [
        *("--no-browser", "--allow-root", "-y", "--ip=127.0.0.1", f"--port={free_port()}"),
        *("--IdentityProvider.token=test", "--LabApp.news_url=None", "--expose-app-in-browser"),
        "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
        "--LabApp.extension_manager=readonly",
    ]
    with serving("-m", "jupyterlab", *options, cwd=tmp_path, env=env) as address:
        one = visit(f"{address}/lab/tree/view.ipynb?token=test")
        one.wait_for_text("| Idle")
        run = "jupyterapp.commands.execute('notebook:run-cell-and-select-next')"
        one.page.evaluate(run)
        one.wait_for_plots(6)
        move_slider(one)
        one.page.mouse.click(*one.point("TRF to", 240, 0))
        one.wait_for_plot("TRF at 240 ms")
        output = one.page.locator(".jp-OutputArea-output", has=one.page.locator("canvas"))
        assert output.evaluate("e => e.scrollWidth - e.clientWidth") == 0
        one.page.locator(".jp-Cell-inputWrapper").nth(1).click()
        one.page.evaluate(run)
        one.wait_for_text("Python has 10000.0")
        one.wait_for_plot("TRF at 300 ms")
        one.page.close()
