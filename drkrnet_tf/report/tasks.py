"""The drawing in a report, as tasks for a helper process. A process that only names them is spared matplotlib."""

from typing import Any

from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.report.page import Pictures


def warm_up(problem: Problem) -> None:
    """The first figure is slow, since it loads matplotlib and the fonts."""
    from drkrnet_tf.report.pictures import picture_of
    from drkrnet_tf.report.setup import setup_figure

    picture_of(setup_figure(problem), "")


def draw_samples(*arguments: Any) -> Pictures:
    from drkrnet_tf.report.pictures import of_samples

    return of_samples(*arguments)


def draw_means(*arguments: Any) -> Pictures:
    from drkrnet_tf.report.pictures import of_means

    return of_means(*arguments)


def render_model(*arguments: Any) -> str:
    from drkrnet_tf.report.model_page import render_model_report

    return render_model_report(*arguments)
