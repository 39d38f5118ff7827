import io
from xml.etree import ElementTree

import matplotlib as mpl
import numpy as np
from PIL import Image

from eegnl.plots.printing import figure_bytes, to_matplotlib
from eegnl.plots.sketch import Axis, Dots, Line, Picture, Sketch, Words

NAMES = ("<b>&amp;", "$x^$", "_hidden", "bell\x07")


def named():
    layers = [
        Line([0, 3], [0, 1], {"color": "#0072b2"}, legend=NAMES[2]),
        Dots([0, 1], [1, 0], legend=NAMES[1]),
        Words([1], [0.5], {}, [NAMES[0]]),
    ]
    return Sketch("$a_$ <i>", Axis("Subject", (-1, 4), names=NAMES), Axis("r", (0, 1)), layers)


def test_names_stay_text_in_an_svg():
    root = ElementTree.fromstring(figure_bytes(named(), "svg"))
    texts = [node.text for node in root.iter("{http://www.w3.org/2000/svg}text")]
    assert {"$a_$ <i>", "bell "} <= set(texts)
    assert [texts.count(name) for name in NAMES[:3]] == [2, 2, 2]


def test_a_png_is_a_column_wide_at_300_dpi_whatever_the_users_settings():
    plain = figure_bytes(named(), "png")
    image = Image.open(io.BytesIO(plain))
    assert round(image.info["dpi"][0]) == 300
    assert round(image.width / 300 * 25.4) == 89
    with mpl.rc_context({"savefig.bbox": "tight", "font.size": 30, "axes.facecolor": "black"}):
        assert figure_bytes(named(), "png") == plain
        assert mpl.rcParams["font.size"] == 30


def test_a_picture_has_its_first_row_at_the_bottom_and_red_for_positive():
    picture = Picture(np.array([[1.0], [-1.0]]), (0, 1), (0, 2), 1, "µV")
    sketch = Sketch("Map", Axis("x", (0, 1)), Axis("y", (0, 2)), [picture])
    pixels = np.asarray(Image.open(io.BytesIO(figure_bytes(sketch, "png", 50))), int)
    height, width, _ = pixels.shape
    low, high = pixels[2 * height // 3, width // 2], pixels[height // 4, width // 2]
    assert low[0] > low[2] + 30 and high[2] > high[0] + 30
    assert to_matplotlib(sketch).axes[0].get_ylim() == (0, 2)
