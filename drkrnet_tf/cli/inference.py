"""Commands that invert, and that test an inversion."""

import atexit
import gc
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

import drkrnet_tf as dk
from drkrnet_tf.cli import common
from drkrnet_tf.cli.common import Command, choice, out_folder
from drkrnet_tf.cli.simulators import run_options, simulator_options, take_runs, take_simulator
from drkrnet_tf.errors import InputError
from drkrnet_tf.startup import load_tensorflow

MANY_TRUTHS = 1000

recipe_option = choice("recipe", "thorough is for posteriors far from Gaussian; paper is as published.", "default")
amortised_option = click.option("--amortised", type=common.FOLDER, help="A network that `drkrnet amortise` trained.")


@click.command(cls=Command)
@common.problem_argument
@common.prior_option
@out_folder("The result's folder.")
@common.seed_option
@amortised_option
@recipe_option
@choice("method", "How to sample the posterior. auto chooses by the prior, the recipe and the readings.", "auto")
@click.option(
    "--samples", type=click.IntRange(2), help="How many fields to draw. By default 1000, or the paper's 2000."
)
@click.option("--steps", type=click.IntRange(40), help="The length of each chain, or the most that KRnet may take.")
@click.option(
    "--minutes",
    type=common.Number(0, min_open=True),
    help="Have the sampler run for this long. Chains take 40 steps at least.",
)
@choice("forward", "The model in the likelihood. A surrogate is trained first if there is none.")
@click.option("--surrogate", type=common.FOLDER, help="A trained surrogate's folder.")
@choice("error_model", "How to count what the latent space leaves out. By default it is chosen for you.")
@click.option("--decoder-draw", is_flag=True, help="In the paper's recipe, fit a draw of the decoder, not its mean.")
@common.overwrite_option
@simulator_options
@run_options
def invert(problem_file: Path, out: Path, overwrite: bool, **options: Any) -> None:
    """Infer the field, and write samples, maps and a report.

    A simulator's runs are kept in the result's folder, so the same command takes up where it was stopped.
    """
    problem = common.open_problem(problem_file)
    atexit.register(gc.freeze)  # or Python would go through all the graphs for garbage as it ends
    load_tensorflow()
    from drkrnet_tf.inversion.files import result_files
    from drkrnet_tf.inversion.model_results import whole_model
    from drkrnet_tf.report.estimates import estimates_as_text
    from drkrnet_tf.storage.folders import claimed

    simulator = _simulator(options, needed_by=("budget", "workers", "scheduler", "timeout"))
    runs = take_runs(options, out / "runs")
    with claimed(out, "summary.json", overwrite, result_files(problem, simulator is not None)):
        posterior = dk.invert(problem, simulator=simulator, runs=runs, logs=out / "logs", progress=True, **options)
        common.show_notes(posterior.problem.notes[len(problem.notes) :] if posterior.problem else ())
        click.echo(posterior.diagnostics)
        click.echo(f"  Error model: {posterior.settings['error_model']} ({posterior.settings['error_model_reason']})")
        model = whole_model(posterior)
        found = model.as_text() if model else estimates_as_text(problem, posterior.samples, posterior.further)
        click.echo(f"\n{found}\n")
        dk.save(posterior, out)
    click.echo(f"Wrote {len(posterior.samples):,} samples to {out}. Open {out / 'report.html'}.")
    if (run := posterior.settings.get("samples_run", len(posterior.samples))) < len(posterior.samples):
        click.echo(f"The first {run} were run through the simulator, and the rest come from its emulator.")


@click.command(cls=Command)
@common.problem_argument
@common.prior_option
@out_folder("Where to write calibration.json and calibration.png.")
@amortised_option
@click.option(
    "--truths", type=click.IntRange(1), default=20, help=f"How many to invert; {MANY_TRUTHS} with --amortised."
)
@click.option(
    "--fields", type=click.Path(exists=True, path_type=Path), help="Your own truths: a stack or folder of ln K."
)
@recipe_option
@common.seed_option
@common.overwrite_option
@simulator_options
@run_options
def calibrate(problem_file: Path, out: Path, truths: int, fields: Path | None, **options: Any) -> None:
    """Test the error bars on synthetic truths.

    The truths are your --fields, the examples that a shipped prior held out, or else draws of the prior.
    With --amortised, the network's own draws are tested,
    uncorrected.
    A simulator's runs are shared among the workers. Otherwise, --workers or --scheduler shares out the truths.
    """
    import numpy as np

    from drkrnet_tf.formats.examples import read_examples
    from drkrnet_tf.inversion.simulating import completed

    options["simulator"] = _simulator(options, needed_by=("budget",))
    problem = common.open_problem(problem_file, need_values=False)
    problem = completed(problem, options["simulator"], options["prior"])
    if options["amortised"] and click.get_current_context().get_parameter_source("truths") is ParameterSource.DEFAULT:
        truths = MANY_TRUTHS
    chosen = np.array(read_examples([fields], scale="lnk", shape=problem.grid.shape)[:truths]) if fields else truths
    options["runs"] = take_runs(options, out / "runs")
    click.echo(dk.calibrate(problem, truths=chosen, folder=out, progress=True, **options))
    click.echo(f"The coverage curve and rank histograms are in {out / 'calibration.png'}.")


@click.command(cls=Command)
@common.problem_argument
@common.prior_option
@out_folder("The network's folder. A run that was cut short resumes from it.")
@click.option("--minutes", type=common.Number(0, min_open=True), help="Simulate and train for so long. By default 10.")
@common.steps_option
@click.option(
    "--relative-sigma",
    type=common.Number(0, 1, min_open=True),
    help="The noise as a share of each reading, such as 0.05. By default, the problem's sigma of each.",
)
@common.seed_option
@common.overwrite_option
@simulator_options
@run_options
@click.option("--runs-folder", cls=common.SimulatorOption, type=common.FOLDER, help="Runs to reuse, as in RESULT/runs.")
def amortise(problem_file: Path, out: Path, **options: Any) -> None:
    """Train once, for any readings at the problem's sensors.

    The readings' values are not used. Give the folder to `invert --amortised` or `calibrate --amortised`.
    """
    simulator = _simulator(options, needed_by=("budget", "workers", "scheduler", "timeout", "runs_folder"))
    runs = take_runs(options, options.pop("runs_folder") or out / "runs")
    problem = common.open_problem(problem_file, need_values=False)
    click.echo(dk.amortise(problem, simulator=simulator, runs=runs, folder=out, progress=True, **options))
    click.echo(f"Wrote the network to {out}. Use it with `drkrnet invert {problem_file} --amortised {out} --out DIR`.")


def _simulator(options: dict[str, Any], needed_by: tuple[str, ...]) -> Any:
    simulator = take_simulator(options)
    for name in needed_by:
        if simulator is None and options[name] is not None:
            raise InputError(
                f"--{name.replace('budget', 'runs').replace('_', '-')} is for an outside simulator. Name one with "
                "--simulator, --command, --modflow6 or --umbridge, or leave it out."
            )
    return simulator


@click.command(cls=common.Command)
@common.problem_argument
@common.prior_option
@common.choice("hold_out", "Leave out each pumping test, or each well's readings.", "test")
@common.out_folder("Where to write validation.json, held_out.csv and validation.png.")
@click.option("--folds", type=click.IntRange(2), help="How many inversions. By default one a test, or five for wells.")
@click.option("--samples", type=click.IntRange(2), default=256, help="For each inversion.")
@common.seed_option
@common.overwrite_option
def validate(problem_file: Path, out: Path, **options: Any) -> None:
    """Predict each test or well from the others, beside a uniform aquifer.

    If the uniform one does as well, the readings do not confirm the pattern in the maps.
    """
    problem = common.open_problem(problem_file)
    click.echo(dk.validate(problem, folder=out, progress=True, **options))
    click.echo(f"Each reading's prediction is in {out / 'held_out.csv'}, and drawn in {out / 'validation.png'}.")
