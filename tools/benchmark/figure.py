"""Error against time, for every method."""

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from tools.benchmark.timing import Row


def error_against_time(rows: list[Row]) -> Figure:
    """A method that ran on the first truth alone is placed by its ratio to the first row's error there."""
    figure = Figure((7.5, 4.2), layout="constrained")
    axes, full = figure.subplots(), rows[0]
    kinds = sorted({row["method"].removesuffix(", whole process") for row in rows})
    for row in rows:
        kind, scaled = row["method"].removesuffix(", whole process"), row["truths"] < full["truths"]
        error = row["error"] * full["error"] / full["first_error"] if scaled else row["error"]
        colour, whole = f"C{kinds.index(kind)}", kind != row["method"]
        label = row["method"] + " (scaled from one truth)" * scaled
        marker = "s" if kind.startswith("ES-MDA") else "o"
        axes.plot(row["seconds"], error, marker, color=colour, mfc="none" if whole else colour, ms=9, label=label)
    axes.set(xscale="log", xlabel="seconds for one inversion", ylabel="relative error of the mean")
    axes.set_title(f"Test problem 2, mean of {full['truths']} truths (lower and further left is better)", fontsize=11)
    axes.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}", minor_formatter=NullFormatter())
    axes.grid(which="both", alpha=0.2)
    axes.legend(fontsize=8, loc="upper left")
    return figure
