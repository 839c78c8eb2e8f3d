import os
import sys
from functools import partial

import psutil
import pytest

from drkrnet_tf.report import drawing
from drkrnet_tf.report.charts import residual_figure
from drkrnet_tf.report.drawing import Gallery, second_process
from drkrnet_tf.report.site import setup_figure
from drkrnet_tf.report.style import chart_figure


def signed(only_in=None):
    if only_in not in (None, os.getpid()):
        os._exit(1)
    figure = chart_figure(1, 1)
    figure.suptitle(str(os.getpid()))
    return figure


def test_a_second_process_draws_the_same_pictures_and_its_crash_loses_none(site, diagnostics, monkeypatch):
    monkeypatch.delitem(sys.modules, "tensorflow")
    monkeypatch.setattr(drawing, "usable_cores", lambda: 2)
    drawings = {"both": [partial(setup_figure, site), partial(residual_figure, site, diagnostics)], "none": []}
    with second_process(site):
        gallery = Gallery(drawings | {"signed": [signed, partial(signed, os.getpid())]})
        gallery._offers[-1][2].result()
        pictures = gallery.finish()
        with pytest.raises(ZeroDivisionError):
            Gallery({"wrong": [partial(divmod, 1, 0)]}).finish()
    there, here = (int(picture.title) for picture in pictures.pop("signed"))
    assert here == os.getpid()
    assert not psutil.pid_exists(there)
    assert pictures == Gallery(drawings).finish()
