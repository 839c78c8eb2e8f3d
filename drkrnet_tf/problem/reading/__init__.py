"""Problem files and scenario files, and the tables and grids that they name."""

from drkrnet_tf.problem.reading.file import make_problem, read_problem
from drkrnet_tf.problem.reading.scenario import Scenario, Threshold, read_scenario

__all__ = ["Scenario", "Threshold", "make_problem", "read_problem", "read_scenario"]
