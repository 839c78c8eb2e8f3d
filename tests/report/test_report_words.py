from dataclasses import asdict, replace

import numpy as np
import pytest

from drkrnet_tf.fields.covariance import GaussianField
from drkrnet_tf.inversion.sections import estimates_as_text
from drkrnet_tf.problem.flow import Side
from drkrnet_tf.problem.problem import Units
from drkrnet_tf.problem.unknowns import Unknown
from drkrnet_tf.report.assumptions import held_fixed, inferred
from drkrnet_tf.report.estimates import forecast_table, size_table, typical_table, unknown_table


def gaussian(**changes):
    return asdict(replace(GaussianField(-9, 0.5, (80, 40)), **changes))


def fixed(problem, prior):
    return held_fixed(problem, problem.flow, prior)


def forecasts(problem, further, before=None, shares=()):
    return forecast_table(problem, further.forecast_samples, further.forecast_readings, before, dict(shares)).rows


def test_typical_values_are_geometric_means_over_the_active_cells(site):
    thick = replace(site, flow=replace(site.flow, thickness=10 * site.flow.thickness))
    pattern = np.where(site.active, np.log(4) * (-1) ** np.arange(12)[:, None], np.nan)
    levels = np.log(2e-4) + np.log(2) * np.linspace(-10 / 9, 10 / 9, 41)
    conductivity, transmissivity, _ = typical_table(thick, levels[:, None, None] + pattern, {}).rows
    assert conductivity[1:] == ["2e-04", "90% interval: 1e-04 to 4e-04"]
    assert transmissivity[:2] == ["Typical transmissivity, T", "0.002"]
    only, cells = typical_table(site, np.log(2e-4) + pattern[None], {}).rows
    assert (*only[:2], cells[1]) == ("Typical transmissivity, T", "2e-04", "5e-05 to 8e-04")
    assert len(typical_table(site, levels[:, None, None] + 0 * pattern, {}).rows) == 1  # uniform, so there is no range


def test_each_layer_with_active_cells_has_its_own_typical_value(site):
    layers = np.log([2.0, np.nan, 30.0])[None, :, None, None] + np.zeros((2, 3, *site.grid.shape))
    rows = typical_table(site, layers, {}).rows
    assert [row[:2] for row in rows] == [
        [f"Typical transmissivity in layer {n}, T", k] for n, k in ((1, "2"), (3, "30"))
    ]


def test_typical_storativity_takes_its_factors_over_the_cells_that_they_cover(richer, samples, further):
    stored = replace(richer, flow=replace(richer.flow, storage=np.full(richer.grid.shape, 1e-3)))
    assert typical_table(stored, samples, {}).rows[-1][1:] == ["0.001", "as given, and not estimated"]
    zoned = replace(stored, unknowns=(replace(richer.unknowns[1], target="storage"),))
    value = typical_table(zoned, np.where(richer.active, samples, np.nan), further.unknowns).rows[-1][1]
    assert float(value) == pytest.approx(1e-3 * np.exp((0.5 - 0.25) * 60 / 220), rel=0.005)


def test_unknowns_are_factors_or_shifts_beside_their_priors(richer, further):
    rain, upper, lower, bed = unknown_table(richer, further.unknowns).rows
    assert rain[1:] == ["1.50", "1.25 to 1.80", "0.439 to 2.28", "94%", "3e-09 (2.5e-09 to 3.6e-09)"]
    assert upper[0] == "stage: shift of the river stage in zone upper"
    assert (upper[1], lower[1], lower[5][:6]) == ("0.50", "-0.25", "310.75")
    assert bed[1:4] == ["3", "1.5 to 6", "of estimated spread"]  # of the river's cells alone


def test_sizes_and_forecasts_keep_the_digits_that_their_intervals_warrant(richer, further, result):
    assert size_table(further.sizes).rows == [["variance of ln K", "0.8", "0.4 to 1.6"]]
    assert size_table({"length": np.full(3, 1263.0)}).rows[0][1] == "1260"
    head, drawdown = forecasts(richer, further)
    assert head == ["P1", "Head", "", "312.400", "312.375 to 312.425", "312.365 to 312.435"]
    assert drawdown[2] == richer.flow.tests[0].name
    assert "312.375 to 312.425" in estimates_as_text(result)
    wider = 312.4 + 4 * (further.forecast_samples - 312.4)
    head, _ = forecasts(richer, further, wider, {"rain": [0.1, 0], "stage": [0.2, 0], "lnk": [0.7, 1]})
    assert head[-2:] == ["312.300 to 312.500", "lnk 70%, stage 20%"]


def test_all_that_the_problem_has_and_does_not_infer_is_held_fixed(site):
    text = " ".join(fixed(site, gaussian()))
    for phrase in [
        "Recharge: none.",
        "left side: 312.25 to 312.75.",
        "inflow per length of the top side: 1.",
        "No flow across the right and bottom sides.",
        "padding",
        "fixed-head cells: 312.",
        "River stage: 0.",
        "River conductance, for each cell: 1.",
        "pumping): 0.5.",
        "2 pumping tests",
        "mean of ln T: -9.",
        "a variance of 0.5 and a correlation length of 80 by 40.",
        "0.01 for head and 0.01 for drawdown",
    ]:
        assert phrase in text


def test_a_water_tables_values_are_found_or_held_fixed(site, samples):
    prior, share = GaussianField(0, 1, None), np.full(site.grid.shape, 0.1)
    pumped = site.flow.tests[0].wells[0]
    flow = replace(site.flow, storage=share / 100, specific_yield=share, anisotropy=0.5, drainage_time=60.0)
    both = Unknown("both", "storage, specific_yield", "uniform", prior)
    skin = Unknown("skin", "wells.skin", "well", prior, zone_names=(pumped.name,))
    problem = replace(site, flow=flow, unknowns=(both, skin), units=Units("m", "s"))
    draws = {"both": np.full(3, np.log(2)), "skin": np.full((3, 1), 4.0)}
    assert [row[1] for row in typical_table(problem, samples, draws).rows[-2:]] == ["0.002", "0.2"]
    first, second = unknown_table(problem, draws).rows
    assert (first[0], first[-1]) == ("both: factor on the storativity and specific yield", "")
    assert (second[0], second[-1]) == (f"skin: shift of the skin at {pumped.name}", "4 (4 to 4)")
    text = " ".join(fixed(problem, gaussian()))
    assert "three-dimensional, in an unconfined" in text and "Kz / Kh: 0.5." in text and "delay: 60 s." in text
    assert "Specific yield" not in text and "Storativity" not in text


def test_sides_that_only_hold_the_drawdown_at_zero_take_one_line(site):
    sides = {name: Side("head", np.zeros_like(side.values)) for name, side in site.flow.sides.items()}
    at_rest = replace(site, flow=replace(site.flow, sides=sides))
    drawdowns = replace(at_rest, observations=site.observations[site.observations.kind == "drawdown"])
    assert sum("side:" in phrase for phrase in fixed(at_rest, gaussian())) == 4
    assert sum("side:" in phrase for phrase in fixed(drawdowns, gaussian())) == 0
    assert "No drawdown on any of the four sides." in fixed(drawdowns, gaussian())


def test_what_is_inferred_is_not_called_fixed(richer):
    noise_unknown = replace(richer, observations=replace(richer.observations, sigma=np.full(4, np.nan)))
    text = " ".join(fixed(noise_unknown, gaussian(variance=None, lengths=None, mean_std=1)))
    assert "River stage, outside the zones where it is inferred: 311." in text
    assert not [
        word for word in ("Recharge", "conductance", "variance", "correlation", "mean", "sigma") if word in text
    ]
    assert inferred(richer).startswith("T, a factor on the recharge, a shift")


@pytest.mark.parametrize(("settings", "phrase"), [(gaussian(variance=0), "uniform"), ({}, "own fields")])
def test_a_prior_without_a_variogram_is_said_to_be_so(site, settings, phrase):
    text = " ".join(fixed(site, settings))
    assert phrase in text and "variogram" not in text


def test_a_simulators_physics_is_not_described_by_the_problems_flow(site):
    text = " ".join(held_fixed(site, None, {}))
    assert "side" not in text and "two-dimensional" not in text and "All else in the model" in text


def test_units_are_named_only_as_far_as_they_are_stated(richer, samples, further):
    whole, partial = (replace(richer, units=units) for units in (Units("ft", "d"), Units("ft")))
    assert typical_table(whole, samples, {}).rows[0][1].endswith(" ft²/d")
    assert " " not in typical_table(partial, samples, {}).rows[0][1]
    assert unknown_table(whole, further.unknowns).rows[0][-1].startswith("3e-09 ft/d (")
    assert forecasts(partial, further)[0][1] == "Head (ft)"
    assert "0.5 ft³/d." in " ".join(fixed(whole, {}))
