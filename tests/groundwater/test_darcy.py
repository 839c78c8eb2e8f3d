"""The solver against closed forms, finite elements, dense algebra and finite differences."""

from dataclasses import replace

import numpy as np
import pytest
import skfem
import tensorflow as tf
from scipy import sparse
from scipy.sparse.linalg import spsolve
from skfem.helpers import dot, grad

from drkrnet_tf.errors import NumericalError
from drkrnet_tf.examples.paper import paper_flow
from drkrnet_tf.fields.covariance import GaussianField, draw_fields
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.forward.model import Forward
from drkrnet_tf.groundwater import linear_solver
from drkrnet_tf.groundwater.line_factor import eliminate, substitute
from drkrnet_tf.groundwater.linear_solver import LinearSolver
from drkrnet_tf.groundwater.mesh import Conductances, apply_operator
from drkrnet_tf.groundwater.multigrid import guess_by_multigrid
from drkrnet_tf.groundwater.steady import Darcy, solve_heads
from drkrnet_tf.problem.flow import SIDES, FlowModel, Padding, PumpingTest, Side, Well
from drkrnet_tf.problem.observations import NO_TEST, Observations
from drkrnet_tf.problem.reading import read_problem


def observe(x, y, kind="head", test=NO_TEST):
    x, y, kind, test = (a.ravel() for a in np.broadcast_arrays(x, y, kind, test))
    return Observations(tuple(map(str, range(len(x)))), x, y, x * np.nan, x * np.nan, kind, test)


def centres(grid):
    return np.meshgrid(grid.x_centres, grid.y_centres)


def with_sides(grid, **sides):
    """A closed aquifer but for these sides, each given as (kind, values)."""
    flow = FlowModel.closed(grid)
    given = {name: Side(kind, flow.sides[name].values + values) for name, (kind, values) in sides.items()}
    return replace(flow, sides=flow.sides | given)


def flat(fields):
    return fields.reshape(len(fields), -1)


def near(model, field):
    return Forward(model).near(field.ravel())


def jacobian_of(model, field):
    return near(model, field).jacobian(field.ravel()).reshape(-1, *field.shape)


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def test_second_order_convergence_on_a_manufactured_solution():
    def head(x, y):
        return np.sin(2 * x) * np.cos(3 * y)

    def log_k(x, y):
        return np.sin(x + 2 * y)

    def flux(x, y):
        return -np.exp(log_k(x, y)) * np.array([2 * np.cos(2 * x) * np.cos(3 * y), -3 * np.sin(2 * x) * np.sin(3 * y)])

    def error(n):
        grid = Grid(n, n, x=(0.0, 1.5))
        (x, y), xs, ys = centres(grid), grid.x_centres, grid.y_centres
        source = (flux(x + 1e-20j, y)[0] + flux(x, y + 1e-20j)[1]).imag / 1e-20  # complex-step derivatives
        heads = {"right": ("head", head(1.5, ys)), "bottom": ("head", head(xs, 0.0))}
        flow = with_sides(grid, left=("flux", flux(0.0, ys)[0]), top=("flux", -flux(xs, 1.0)[1]), **heads)
        return np.abs(solve_heads(replace(flow, recharge=source), log_k(x, y)[None])[0] - head(x, y)).max()

    errors = np.array([error(n) for n in (12, 24, 48)])
    np.testing.assert_allclose(np.log2(errors[:-1] / errors[1:]), 2, atol=0.15)
    assert errors[-1] < 2e-3


def test_sensors_agree_with_finite_elements_up_to_the_edges():
    grid, rng = Grid(48, 32, x=(0.0, 1.2)), np.random.default_rng(0)
    field = draw_fields(GaussianField(1.0, 0.5, (0.3, 0.2)), grid, 1, rng)
    mesh = skfem.MeshQuad.init_tensor(np.linspace(*grid.x, 97), np.linspace(*grid.y, 65))
    basis = skfem.Basis(mesh, skfem.ElementQuad1())
    stiffness = skfem.BilinearForm(lambda u, v, w: np.exp(field[0][grid.cell_of(*w.x)]) * dot(grad(u), grad(v)))
    load, fixed = skfem.LinearForm(lambda v, _: 3 * v), basis.get_dofs(lambda x: np.isin(x[0], grid.x))
    heads = skfem.solve(*skfem.condense(stiffness.assemble(basis), load.assemble(basis), D=fixed))
    edges = [[0, 0.004, 1.2, 1.199, 0.5, 0.7], [0, 0.002, 0.5, 1, 0, 1]]
    points = np.hstack([rng.random((2, 200)) * [[1.2], [1]], edges])
    expected, found = basis.probes(points) @ heads, Darcy(paper_flow(grid), observe(*points)).predict(field)[0]
    assert np.linalg.norm(found - expected) < 0.004 * np.linalg.norm(expected)
    assert np.abs(found - expected).max() < 0.01 * expected.max()


@pytest.mark.parametrize(("inlet", "outlet"), [("right", "left"), ("bottom", "top")])
def test_a_flux_through_layers_in_series_gives_the_exact_heads(inlet, outlet):
    """The sensors lie on the layers' contacts, where the slope jumps."""
    along_x, log_k = inlet == "right", 2 * noise(9)
    grid = Grid(9, 4, (0.0, 18.0), (0.0, 3.0)) if along_x else Grid(4, 9, (0.0, 3.0), (0.0, 18.0))
    flow = with_sides(grid, **{inlet: ("flux", 0.3), outlet: ("head", 7.0)})
    distance, expected = np.arange(2.0, 18, 2), 7 + np.cumsum(0.3 * 2 / (5 * np.exp(log_k)))[:-1]
    points = observe(distance, 1.0) if along_x else observe(1.0, 18 - distance)
    field = np.broadcast_to(log_k if along_x else log_k[::-1, None], (1, *grid.shape))
    found = Darcy(replace(flow, thickness=5 * flow.thickness), points).predict(field)[0]
    np.testing.assert_allclose(found - 7, expected - 7, rtol=1e-4)


BOX = Grid(14, 10, x=(0.0, 1.4))


def dense_heads(field):
    """The paper's flow on BOX's square cells, in float64."""
    k, number = np.exp(field.ravel()), np.arange(field.size).reshape(field.shape)
    matrix, held = np.zeros((field.size,) * 2), number[:, [0, -1]]
    for a, b in ((number[:, 1:], number[:, :-1]), (number[1:], number[:-1])):
        matrix[a, b] = matrix[b, a] = -2 / (1 / k[a] + 1 / k[b])
    matrix -= np.diag(matrix.sum(1))
    matrix[held, held] += 2 * k[held]
    return np.linalg.solve(matrix, np.full(field.size, 3 * BOX.dx**2))


@pytest.fixture(scope="module")
def box():
    return Darcy(paper_flow(BOX), observe(*centres(BOX)))


def test_uniform_mild_and_high_contrast_members_share_a_batch(box):
    facies = np.sign(noise(*BOX.shape, seed=1))
    fields = np.array(
        [0 * facies, 0 * facies - 9, noise(*BOX.shape), 2 * facies, 4.5 * facies, 7 * facies, 11 * facies]
    )
    expected = np.array([dense_heads(field) for field in fields])
    for reference in (fields[0], fields[5]):
        found = near(box, reference).run(flat(fields))
        assert (np.abs(found - expected).max(1) < 4e-4 * expected.max(1)).all()


def test_a_member_s_heads_do_not_depend_on_the_rest_of_its_batch(box):
    """With the loose tolerance, an iterated solve and a direct one would differ by far more than rounding."""
    field, others = noise(1, *BOX.shape), noise(31, *BOX.shape, seed=1)
    forward = near(box, 0 * field[0]).roughened()
    among_mild = forward.run(flat(np.vstack([field, others])))
    among_extreme = forward.run(flat(np.vstack([field, 7 * np.sign(others)])))
    np.testing.assert_allclose(among_extreme[0], among_mild[0], rtol=1e-6)


@pytest.mark.parametrize(("as_a_whole", "longest_small"), [(False, 0), (True, 0), (True, 24)])
def test_the_gradient_holds_for_iterative_and_direct_solves_and_under_xla(monkeypatch, box, as_a_whole, longest_small):
    monkeypatch.setattr(linear_solver, "LONGEST_SMALL", longest_small)
    if as_a_whole:
        monkeypatch.setattr(box.aquifer.solver, "_at_once", 1)  # so that the batch takes two groups
    field, direction, weights = noise(*BOX.shape), noise(*BOX.shape, seed=1), noise(140, seed=2)
    fields = np.array([0 * field, field, 7 * np.sign(field)])
    state = near(box, fields[0]).state

    @tf.function(autograph=False, jit_compile=as_a_whole)
    def gradients(given):
        return tf.gradients(box({"lnk": given}, state) * weights, given)[0]

    for member, gradient in zip(fields, gradients(tf.constant(fields, tf.float32)).numpy(), strict=True):
        change = dense_heads(member + 1e-3 * direction) - dense_heads(member - 1e-3 * direction)
        assert np.sum(gradient * direction) == pytest.approx(weights @ change / 2e-3, rel=1e-3)


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, 500.0])
def test_a_failed_solve_is_an_error_and_spoils_no_other_member(box, value):
    fields = noise(3, *BOX.shape)
    fields[1, 4, 5] = value
    with pytest.raises(NumericalError, match="ln K"):
        box.predict(fields)
    np.testing.assert_allclose(near(box, fields[0]).run(flat(fields))[2], dense_heads(fields[2]), rtol=1e-4)


def test_a_contrast_beyond_float64_is_an_error(box):
    with pytest.raises(NumericalError):
        box.predict(17 * np.sign(noise(1, *BOX.shape, seed=1)))


def test_solve_heads_refuses_a_field_of_k_itself():
    with pytest.raises(NumericalError, match="not K"):
        solve_heads(paper_flow(BOX), np.exp(4 + noise(1, *BOX.shape)))


def site(origin=(0.0, 0.0), datum=0.0, unit=1.0):
    """Every feature at once, with heads that differ by centimetres. `unit` multiplies K and every rate."""
    grid = Grid(7, 9, (origin[0], origin[0] + 21), (origin[1], origin[1] + 18))

    def well(x, y, rate):
        return Well("W", origin[0] + x, origin[1] + y, rate * unit, 0.1)

    flow = with_sides(grid, left=("head", datum + np.linspace(0, 0.03, 9)), top=("flux", 1e-3 * unit))
    active, fixed, river = flow.active.copy(), flow.fixed_head.copy(), np.zeros(grid.shape)
    active[:2, 4:], fixed[7, 1], river[3:, 5] = False, datum + 0.02, 0.5 * unit
    flow = replace(
        flow,
        active=active,
        fixed_head=fixed,
        river_conductance=river,
        river_stage=np.where(river > 0, datum + 0.01 * noise(*grid.shape), 0),
        recharge=flow.recharge + 2e-4 * unit,
        thickness=2 * np.exp(0.2 * noise(*grid.shape, seed=1)),
        wells=(well(8.2, 12.3, -0.03),),
        tests=(PumpingTest("A", (well(10.1, 6.6, -0.05),)), PumpingTest("B", (well(19, 9.4, -0.05),))),
    )
    rows = [
        (8.2, 12.3, "head", NO_TEST),
        (11.5, 3.5, "head", NO_TEST),
        (19, 9.4, "head", NO_TEST),
        (19, 9.4, "head", 0),
        (19, 9.4, "drawdown", 0),
        (10.1, 6.6, "drawdown", 1),
        (10.1, 6.6, "drawdown", 0),
        (4, 15, "lnk", NO_TEST),
    ]
    x, y, kind, test = map(np.array, zip(*rows, strict=True))
    field = np.where(active, np.log(unit) + noise(*grid.shape, seed=2), np.nan)
    return Darcy(flow, observe(origin[0] + x, origin[1] + y, kind, test)), field


@pytest.fixture(scope="module")
def local():
    model, field = site()
    return model, field, model.predict(field[None])[0], jacobian_of(model, field)


def test_jacobian_matches_finite_differences(local):
    model, field, _, jacobian = local
    direct = near(model, 20 * noise(*field.shape))  # forces direct solves: differences would magnify a tolerance
    steps = 0.03 * np.eye(field.size).reshape(-1, *field.shape)
    expected = (direct.run(flat(field + steps)) - direct.run(flat(field - steps))).T / 0.06
    assert (np.abs(jacobian.reshape(expected.shape) - expected).max(1) < 2e-3 * np.abs(expected).max(1)).all()
    assert not jacobian[:, np.isnan(field)].any()


def test_readings_obey_reciprocity_and_superposition(local):
    _, field, (_, _, before, during, b_from_a, a_from_b, _, log_k), _ = local
    assert b_from_a > 1e-4
    assert b_from_a == pytest.approx(a_from_b, rel=1e-4)
    assert before - during == pytest.approx(b_from_a, rel=1e-4)
    assert log_k == pytest.approx(field[7, 1])


def test_map_coordinates_high_heads_and_tiny_conductivities_lose_no_digits(local):
    _, _, readings, jacobian = local
    model, field = site((3_512_345.6, 5_376_543.2), 312.0, 1e-13)
    found = model.predict(field[None])[0] - ([312] * 4 + [0] * 3 + [np.log(1e-13)])
    np.testing.assert_allclose(found, readings, atol=2e-6)
    np.testing.assert_allclose(jacobian_of(model, field), jacobian, atol=1e-6)


@pytest.mark.parametrize("grid", [Grid(30, 30, (0.0, 30.0), (0.0, 30.0)), Grid(20, 50, (0.0, 40.0), (0.0, 30.0))])
def test_drawdown_follows_thiem_from_inside_the_well_outwards(grid):
    """Wells at a cell's centre, on two faces, on a corner and anywhere; one is wider than its cell's own radius."""
    offsets = np.array([(0.5, 0.5), (0, 0.5), (0.5, 0), (0, 0), (0.3, 0.85), (0.5, 0.5)])
    x, y = (np.array([grid.x[1], grid.y[1]]) / 2 + offsets * [grid.dx, grid.dy]).T[..., None]
    radius = np.array([0.05] * 5 + [0.5])[:, None]
    wells = [Well("W", *place, -2e-3, r) for *place, r in np.hstack([x, y, radius])]
    flow = replace(
        with_sides(grid, **dict.fromkeys(SIDES, ("head", 0.0))),
        thickness=np.full(grid.shape, 4.0),
        tests=tuple(PumpingTest("T", (well,)) for well in wells),
        padding=Padding(16, 1.3),
    )
    distance, angle = np.hstack([0 * radius, 0.9 * radius, 0 * radius + [6, 8, 10, 13]]), np.arange(6)
    points = observe(x + distance * np.cos(angle), y + distance * np.sin(angle), "drawdown", np.arange(6)[:, None])
    found = Darcy(flow, points).predict(np.full((1, *grid.shape), np.log(1e-3))).reshape(6, 6)
    misfit = found * 2 * np.pi * 4e-3 / 2e-3 + np.log(np.maximum(distance, radius))  # Thiem makes this a constant
    np.testing.assert_allclose(misfit - misfit[:, -1:], 0, atol=0.02)


@pytest.mark.parametrize("family", ["tp1", "tp2"])
def test_published_cases_are_solved_within_their_noise(shared, family):
    folders, model = sorted((shared / "cases").glob(f"{family}-*")), None
    assert folders
    for folder in folders:
        problem = read_problem(folder / "problem.toml")
        model = model or Darcy(problem.flow, problem.observations)  # a family's cases differ in their fields alone
        x, y, exact = np.loadtxt(folder / "exact_heads.csv", delimiter=",", skiprows=1).T
        np.testing.assert_allclose([x, y], [problem.observations.x, problem.observations.y])
        error = model.predict(np.load(folder / "truth.npy")[None])[0] - exact
        assert np.linalg.norm(error) < 0.006 * np.linalg.norm(exact), folder.name
        assert np.abs(error / problem.observations.sigma).max() < 1.5, folder.name


def test_set_ups_share_a_solver_only_if_the_same_nodes_are_free():
    grid = Grid(6, 4)
    sensor = observe(0.5, 0.5)
    plain = with_sides(grid, left=("head", 1.0))
    wet = replace(with_sides(grid, right=("head", 3.0)), recharge=np.ones(grid.shape))
    held = replace(plain, fixed_head=np.where(np.arange(6) == 5, 0.0, np.full(grid.shape, np.nan)))
    turned = with_sides(Grid(4, 6), left=("head", 1.0))
    models = [Darcy(flow, sensor) for flow in (plain, wet, held, turned)]
    assert [model.aquifer.solver is models[0].aquifer.solver for model in models] == [True, True, False, False]
    heads = [model.predict(np.zeros((1, *model.aquifer.mesh.flow.grid.shape))).item() for model in models]
    assert heads == pytest.approx([1, 3 + (1 - 0.5**2) / 2, 1 - 0.5 / (11 / 12), 1], rel=1e-4)


def test_direct_solves_give_the_same_in_any_number_of_parts(monkeypatch, box):
    """With room for two factors at once, the adjoint reuses the last and makes the others again."""
    fields = tf.constant([7 * np.sign(noise(*BOX.shape, seed=seed)) for seed in range(3)], tf.float32)

    def gradient():
        with tf.GradientTape() as tape:
            tape.watch(fields)
            total = tf.math.log(box({"lnk": fields}, near(box, np.zeros(BOX.shape)).state))
        return tape.gradient(total, fields).numpy()

    whole = gradient()
    cramped = LinearSolver(box.aquifer.mesh.free)
    cramped._at_once = 2
    monkeypatch.setattr(box.aquifer, "solver", cramped)
    assert np.abs(whole).max() > 0 and gradient() == pytest.approx(whole, abs=1e-5 * float(np.abs(whole).max()))


def test_a_batch_of_high_contrast_fields_is_solved_together_and_its_outliers_apart(box):
    """The last but one has too much contrast for float32, and the last cannot be solved."""
    fields = np.array(
        [size * np.sign(noise(*BOX.shape, seed=seed)) for seed, size in enumerate([1, 6, 6, 7, 7, 11, 1])]
    )
    fields[-1, 4, 5] = np.nan
    direction, weights, state = noise(*BOX.shape, seed=8), noise(140, seed=9), near(box, 0 * fields[0]).state
    given = tf.constant(fields, tf.float32)
    with tf.GradientTape() as tape:
        tape.watch(given)
        heads = box({"lnk": given}, state)
        total = heads * weights
    assert np.isnan(heads[-1]).all()
    for field, found, gradient in zip(fields[:-1], heads.numpy(), tape.gradient(total, given).numpy(), strict=False):
        np.testing.assert_allclose(found, dense_heads(field), rtol=1e-4)
        change = dense_heads(field + 3e-3 * direction) - dense_heads(field - 3e-3 * direction)
        assert np.sum(gradient * direction) == pytest.approx(
            weights @ change / 6e-3, abs=2e-3 * float(np.linalg.norm(gradient))
        )


def test_elimination_inverts_the_operator_with_inactive_cells_fixed_heads_and_rivers(local):
    aquifer = local[0].aquifer
    mesh, fields = aquifer.mesh, tf.constant(4 * noise(2, *local[1].shape), tf.float32)
    conductances = aquifer.conductances(aquifer.properties({"lnk": fields}))
    free = np.flatnonzero(mesh.free)
    units = np.tile(np.eye(mesh.free.size)[free].reshape(1, -1, *mesh.free.shape), (2, 1, 1, 1))
    solve = tf.function(lambda rhs: substitute(eliminate(conductances, mesh.free), rhs), jit_compile=True)
    found = solve(tf.constant(units, tf.float32)).numpy().reshape(2, len(free), -1)
    precise = Conductances(*(tf.cast(part, tf.float64) for part in conductances))
    matrices = apply_operator(precise, mesh.free, tf.constant(units)).numpy().reshape(found.shape)[..., free]
    np.testing.assert_allclose(found[..., free], np.linalg.inv(matrices), rtol=1e-5)
    assert not np.delete(found, free, 2).any()


def site_that_guesses(monkeypatch, guess):
    """The site's model, which starts its solves from `guess` as a large grid does."""
    monkeypatch.setattr(linear_solver, "LONGEST_UNGUESSED", 0)
    monkeypatch.setattr(linear_solver, "guess_by_multigrid", guess)
    model, _ = site()
    model.aquifer.solver = LinearSolver(model.aquifer.mesh.free)
    return model


def test_multigrid_leaves_one_step_to_do_for_each_member_and_case(monkeypatch, local):
    plain, field = local[:2]
    fields = np.array([field, field + 0.5 * noise(*field.shape, seed=3)])
    expected = plain.predict(fields)
    monkeypatch.setattr(linear_solver, "MAX_ITERATIONS", 1)
    model = site_that_guesses(monkeypatch, guess_by_multigrid)
    model.aquifer.solver._mend = lambda _, rhs, solution, unsolved, kept: (np.nan * solution, kept)
    np.testing.assert_allclose(model.predict(fields), expected, rtol=1e-4)


def test_a_wrong_first_guess_does_not_change_the_answer(monkeypatch, local):
    _, field, readings, _ = local
    model = site_that_guesses(monkeypatch, lambda free, conductances, rhs, tolerance: -3 * rhs)
    np.testing.assert_allclose(near(model, 0 * field).run(flat(field[None]))[0] + model.datum, readings, rtol=2e-4)


def test_multigrid_converges_on_a_grid_of_odd_sides_that_plain_steps_could_not_cross():
    """Heads along a uniform strip with recharge lie on a parabola, which the cells' centres miss by a constant."""
    grid = Grid(75, 5, y=(0.0, 5 / 75))
    aquifer = Darcy(paper_flow(grid), observe(0.5, 0.01)).aquifer
    conductances, rhs = aquifer.system(aquifer.properties({"lnk": tf.zeros((1, *grid.shape))}))
    alone = Conductances(*(part[0, 0] for part in conductances))
    heads = tf.function(lambda: guess_by_multigrid(aquifer.mesh.free, alone, rhs[0, 0], 1e-4), jit_compile=True)()
    x = centres(grid)[0]
    np.testing.assert_allclose(heads, 1.5 * x * (1 - x) + 3 * grid.dx**2 / 8, rtol=2e-4)


def test_spe10_layers_agree_with_a_sparse_direct_solver(shared):
    layers = np.log(np.load(shared / "data/spe10/kx_mD_85x220x60.npz")["kx"][[0, 40, 60, 70, 84]]).astype(np.float32)
    assert np.ptp(layers) > np.log(1e6)
    for field, heads in zip(layers, solve_heads(paper_flow(Grid(60, 220)), layers), strict=True):
        k, cells, ratio = np.exp(field.astype(float)), np.arange(field.size).reshape(field.shape), 60 / 220
        across = sparse.eye_array(k.size, format="csr")
        along_x = across[cells[:, 1:].ravel()] - across[cells[:, :-1].ravel()]
        along_y = across[cells[1:].ravel()] - across[cells[:-1].ravel()]
        x, y = 2 * ratio / (1 / k[:, 1:] + 1 / k[:, :-1]), 2 / ratio / (1 / k[1:] + 1 / k[:-1])
        matrix = along_x.T * x.ravel() @ along_x + along_y.T * y.ravel() @ along_y
        matrix += sparse.diags_array((2 * ratio * k * np.isin(np.arange(60), (0, 59))).ravel())
        assert heads.ravel() == pytest.approx(spsolve(matrix.tocsc(), np.full(k.size, 3 / k.size)), rel=1e-4)
