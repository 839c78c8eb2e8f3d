"""A small linear model behind a control file of the first version."""

import sys

import numpy as np
from scipy.special import log_ndtr, softmax

# name, transform, first value, bounds, scale and offset
PARAMETERS = [
    ("k", "log", 10.0, 0.1, 1000.0, 1.0, 0.0),
    ("stage", "none", 2.0, 0.0, 4.0, 0.5, 100.0),
    ("rain", "none", 2e-4, 1e-4, 6e-4, 1.0, 0.0),
    ("k_deep", "tied", 5.0, 4.0, 6.0, 1.0, 0.0),
    ("width", "fixed", 3.0, 1.0, 9.0, 2.0, 1.0),
]
MODEL = """
from math import log
k, stage, rain, k_deep, width = map(float, open("model.in").read().split()[1::2])
terms = [log(k), stage - 100, 1e4 * rain, log(k_deep), width]
with open("model.out", "w") as file:
    print("RESULTS", file=file)
    for row in {slopes}:
        print("value =", sum(a * b for a, b in zip(row, terms)), file=file)
"""


def slopes(readings):
    """Two more rows are for a forecast, and for an output that nothing asks for."""
    return np.random.default_rng(1).normal(size=(readings + 2, 5)).round(2)


def terms_of(k, stage, rain):
    return np.stack(np.broadcast_arrays(np.log(k), stage / 2, 1e4 * rain, np.log(k / 2), 7.0), -1)


def outputs(k, stage, rain, readings):
    return terms_of(k, stage, rain) @ slopes(readings).T


def write_case(folder, values, weights, groups="heads", options=""):
    count = len(values)
    names = [f"h{index}" for index in range(count)] + ["future", "spare"]
    rows = zip(
        names,
        [*values, 0, 0],
        [*np.broadcast_to(weights, count), 0, 0],
        [*np.broadcast_to(groups, count), "later", "later"],
        strict=True,
    )
    folder.mkdir(exist_ok=True)
    (folder / "model.py").write_text(MODEL.format(slopes=slopes(count).tolist()))
    (folder / "model.tpl").write_text("ptf ~\n" + "".join(f"{name} ~{name.upper():12}~\n" for name, *_ in PARAMETERS))
    (folder / "model.ins").write_text("pif @\n@RESULTS@\n" + "".join(f"l1 @=@ !{name}!\n" for name in names))
    lines = ["pcf", "* control data", "restart estimation", f"5 {count + 2} 1 0 2", "1 1 single point"]
    lines += ["10 2 0.3 0.01 10", "5 5 0.001", "0.1", "3 0.01 3 3 0.01 3", "0 0 0"]
    lines += ["* parameter groups", "all relative 0.01 0 switch 2 parabolic", "* parameter data"]
    lines += ["{} {} factor {} {} {} all {} {} 1".format(*row) for row in PARAMETERS]
    lines += ["k_deep k", "* observation groups", "heads", "later", "* observation data"]
    lines += ["{} {} {} {}".format(*row) for row in rows]
    lines += ["* model command line", f'"{sys.executable}" -S model.py']
    lines += ["* model input/output", "model.tpl model.in", "model.ins model.out", "++forecasts(future)", options]
    (folder / "case.pst").write_text("\n".join(lines) + "\n")
    return folder / "case.pst"


def exact_posterior(values, root, sides=0):
    """The means and standard deviations of ln k, stage, rain and the forecast, by the midpoint rule.

    `root` is the Cholesky factor of the noise's covariance.
    """
    count = len(values)
    shares = (np.arange(70) + 0.5) / 70
    ends = [np.log([0.1, 1000]), (0, 4), (1e-4, 6e-4)]
    points = np.reshape(np.meshgrid(*(low + (high - low) * shares for low, high in ends)), (3, -1)).T
    distances = (points - [np.log(10), 2, 2e-4]) / (np.ptp(ends, axis=1) / 4)
    terms = terms_of(np.exp(points[:, 0]), points[:, 1], points[:, 2])
    scaled, wanted = np.linalg.solve(root, slopes(count)[:count]), np.linalg.solve(root, values)
    sides = np.broadcast_to(sides, count)
    is_bound = sides != 0
    log_density = log_ndtr((terms @ scaled[is_bound].T - wanted[is_bound]) * sides[is_bound]).sum(1)
    scaled, wanted = scaled[~is_bound], wanted[~is_bound]
    log_density += terms @ (wanted @ scaled) - np.sum(terms @ (scaled.T @ scaled) * terms, 1) / 2
    weights = softmax(log_density - np.sum(distances**2, 1) / 2)
    quantities = np.column_stack([points, terms @ slopes(count)[count]])
    mean = weights @ quantities
    return mean, np.sqrt(weights @ (quantities - mean) ** 2)
