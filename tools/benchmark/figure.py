"""Error against time, for every method."""

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from tools.benchmark.timing import Row


def error_against_time(rows: list[Row]) -> Figure:
    """A method that ran on the first truth alone is placed by its ratio to the first row's error there."""
    figure = Figure((7.5, 4.2), layout="constrained")
    axes, full = figure.subplots(), rows[0]
    for row in rows:
        scaled = row["truths"] < full["truths"]
        error = row["error"] * full["error"] / full["first_error"] if scaled else row["error"]
        label = row["method"] + " (scaled from one truth)" * scaled
        marker = "s" if label.startswith("ES-MDA") else "o"
        axes.plot(row["seconds"], error, marker, ms=9, label=label)
    axes.set(xscale="log", xlabel="seconds for a further inversion", ylabel="relative error of the mean")
    axes.set_title(f"Test problem 2, mean of {full['truths']} truths (lower and further left is better)", fontsize=11)
    axes.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}", minor_formatter=NullFormatter())
    axes.grid(which="both", alpha=0.2)
    axes.legend(fontsize=8, loc="upper left")
    return figure
