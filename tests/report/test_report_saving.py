from dataclasses import replace

import pytest
from matplotlib.figure import Figure
from PIL import Image

from drkrnet_tf.errors import InputError
from drkrnet_tf.report.charts import residual_figure
from drkrnet_tf.report.site import setup_figure
from drkrnet_tf.report.style import save_figure


def test_a_figure_is_saved_as_png_in_a_new_folder_with_nothing_beside_it(tmp_path):
    path = tmp_path / "figures" / "empty.png"
    save_figure(Figure(figsize=(2, 1)), path)
    with Image.open(path) as image:
        assert (image.format, image.size) == ("PNG", (300, 150))
    assert list(path.parent.iterdir()) == [path]


def test_a_place_that_cannot_be_written_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match=r"empty\.png: cannot be written"):
        save_figure(Figure(), tmp_path / "file" / "empty.png")


@pytest.mark.filterwarnings("error::UserWarning")
def test_names_that_the_font_lacks_raise_no_warnings(site, diagnostics, tmp_path):
    tests = tuple(replace(test, name="試験") for test in site.flow.tests)
    problem = replace(site, flow=replace(site.flow, tests=tests), title="地下水")
    save_figure(setup_figure(problem), tmp_path / "setup.png")
    save_figure(residual_figure(problem, diagnostics), tmp_path / "residuals.png")
