"""Controls, dashboards and plots in real JupyterLab, in one notebook with one kernel."""

# ruff: noqa: F811 (fixtures are imported, then named as arguments)
from contextlib import contextmanager
from functools import partial

import pytest

from tests.browser import Visit, browser  # noqa: F401
from tests.dashboards.studies import small_study
from tests.jupyter import jupyterlab

PIXELS = """image => {
    if (!image.complete || !image.naturalWidth) return null;
    const canvas = new OffscreenCanvas(image.naturalWidth, image.naturalHeight);
    canvas.getContext("2d").drawImage(image, 0, 0);
    return picture({canvas_view: {primary: {canvas}}});
}"""


@pytest.fixture(scope="module")
def opened(browser, tmp_path_factory):
    folder = tmp_path_factory.mktemp("lab")
    small_study().save(folder / "study.nc")
    with jupyterlab(folder) as lab:
        notebook = lab.notebook(partial(Visit, browser), "controls")
        notebook.run("import eegnl, ipywidgets\nstudy = eegnl.load('study.nc')")
        yield notebook
        notebook.page.close()


@pytest.fixture
def notebook(opened):
    """The test fails on any console error or request to another host."""
    opened.visit.problems.clear()
    yield opened
    problems = list(opened.visit.problems)
    opened.page.mouse.move(0, 0)
    opened.clear()
    assert not problems, "\n".join(problems)


@contextmanager
def repainting(page):
    """Wait, after the block, until the pixels of a control's first picture have changed."""
    image = page.locator(".eegnl-control img").first.element_handle()
    before = page.wait_for_function(PIXELS, arg=image).json_value()
    yield
    page.wait_for_function(f"e => ![null, {before}].includes(({PIXELS})(e))", arg=image)


def drag_to_the_end(page, slider):
    slider.locator(".noUi-handle").hover()
    track = slider.bounding_box()
    page.mouse.down()
    page.mouse.move(track["x"] + track["width"], track["y"] + track["height"] / 2, steps=5)
    page.mouse.up()


def test_a_controls_slider_and_one_linked_to_it_change_the_plot_and_the_result(notebook):
    page = notebook.page
    notebook.run(
        "control = eegnl.widgets.regularization(study)\n"
        "own, out = ipywidgets.FloatText(description='Mine'), ipywidgets.Label()\n"
        "ipywidgets.jslink((control, 'value'), (own, 'value'))\n"
        "tell = lambda change: setattr(out, 'value', f'Heard {change.new.best_alpha.values[0]}')\n"
        "control.observe(tell, 'result')\n"
        "ipywidgets.VBox([ipywidgets.HBox([own, out]), control])"
    )
    with repainting(page):
        drag_to_the_end(page, page.locator(".eegnl-control .widget-slider"))
    notebook.visit.wait_for_text("Heard 10000.0")
    notebook.visit.wait_for_text("at alpha 10000.")
    assert page.get_by_label("Mine").input_value() == "10000"
    assert page.locator(".eegnl-control").evaluate("e => e.scrollWidth - e.clientWidth") == 0
    with repainting(page):
        page.get_by_label("Mine").fill("30")
        page.get_by_label("Mine").press("Enter")
    assert notebook.run("print(control.result.best_alpha.values[0])") == "30.0"
    notebook.run("control.close()")
    page.locator(".eegnl-control").wait_for(state="detached")


def test_a_dashboards_slider_changes_the_plot_and_the_result_with_no_extension_call(notebook):
    one = notebook.visit
    notebook.run("view = eegnl.dashboards.TRFExplorer(study)\nview")
    one.wait_for_plots(6)
    with one.redrawing("TRF to"):
        one.slider("Regularization").press("End")
    one.page.mouse.click(*one.point("TRF to", 240, 0))
    one.wait_for_plot("TRF at 240 ms")
    output = one.page.locator(".jp-OutputArea-output", has=one.page.locator("canvas"))
    assert output.evaluate("e => e.scrollWidth - e.clientWidth") == 0
    assert notebook.run("print(view.result.best_alpha.values[0])") == "10000.0"
    with one.redrawing("TRF to"):
        notebook.run("eegnl.widgets.regularization(view, 0.01).close()")
    one.wait_for_text("alpha=0.01")


def test_a_card_of_explore_opens_a_live_dashboard(notebook):
    one = notebook.visit
    notebook.run("bench = eegnl.explore(study)\nbench")
    one.page.locator(".open-trf").get_by_role("button").click()
    one.wait_for_plots(6)
    with one.redrawing("TRF to"):
        one.slider("Regularization").press("End")
    assert notebook.run("print(bench.dashboard.result.best_alpha.values[0])") == "10000.0"


def test_a_bare_plot_asks_no_other_host_for_anything(notebook):
    notebook.run("eegnl.plots.butterfly(eegnl.fit_trf(study, 'envelope', 0, 0.2, alpha=1))")
    notebook.visit.wait_for_plots(1)
    assert notebook.visit.problems == []
