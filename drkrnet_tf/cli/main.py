"""The `drkrnet` command. Each subcommand imports what it needs when it runs, so that --help is quick."""

import atexit
import gc
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

import drkrnet_tf as dk
from drkrnet_tf.cli import common, problems, training
from drkrnet_tf.cli.common import FILE, FOLDER, POSITIVE, choice, job, outside_options, take_outside
from drkrnet_tf.startup import load_lean

MANY_TRUTHS = 1000

recipe_option = choice("recipe", "thorough is for posteriors far from Gaussian; paper is as published.", "default")
result_argument = click.argument("result", type=FOLDER)
realisations_option = click.option("--realisations", type=click.IntRange(0), default=10, help="How many to write.")
amortised_option = click.option("--amortised", type=FOLDER, help="A network that `drkrnet amortise` trained.")


@click.group(context_settings={"help_option_names": ["-h", "--help"], "show_default": True, "max_content_width": 100})
@click.version_option(package_name="drkrnet-tf")
def main() -> None:
    """Infer a conductivity field, with its uncertainty, from a few noisy measurements.

    \b
    To try it:
      drkrnet example site mill
      drkrnet invert mill/problem.toml --out mill/result
    """


for added in (problems.example, problems.check, problems.solve, problems.report, training.prior, training.surrogate):
    main.add_command(added)
main.add_command(problems.diagnose)


@job(main, "The result's folder.")
@common.prior_option
@common.seed_option
@amortised_option
@recipe_option
@choice("method", "How to sample the posterior. auto chooses by the prior, the recipe and the readings.", "auto")
@click.option("--samples", type=click.IntRange(2), help="How many to draw. By default 1000, or the paper's 2000.")
@click.option("--steps", type=click.IntRange(40), help="The length of each chain, or the most that KRnet may take.")
@click.option("--minutes", type=POSITIVE, help="Have the sampler run for this long. Chains take 40 steps at least.")
@choice("forward", "The model in the likelihood. A surrogate is trained first if there is none.")
@click.option("--surrogate", type=FOLDER, help="A trained surrogate's folder.")
@choice("error_model", "How to count what the latent space leaves out. By default it is chosen for you.")
@click.option("--decoder-draw", is_flag=True, help="In the paper's recipe, fit a draw of the decoder, not its mean.")
@outside_options
def invert(problem_file: Path, out: Path, overwrite: bool, **options: Any) -> None:
    """Infer the field, and write samples, maps and a report.

    PROBLEM may be a PEST control file (.pst), whose command line is then run.
    A simulator's runs and long chains are kept in the result's folder, so the same command takes up a stopped job.
    Without a simulator, --workers or --scheduler shares out any chains.
    """
    problem = common.open_problem(problem_file)
    atexit.register(gc.freeze)  # or Python would go through all the graphs for garbage as it ends
    from drkrnet_tf.report.drawing import second_process

    click.get_current_context().with_resource(second_process(problem))
    load_lean()
    from drkrnet_tf.inversion.files import result_files
    from drkrnet_tf.inversion.sections import estimates_as_text
    from drkrnet_tf.storage.folders import claimed

    simulator, runs = take_outside(options, out / "runs", spare=("workers", "scheduler"))
    with claimed(out, "summary.json", overwrite, result_files(problem, simulator is not None)):
        options |= {"logs": out / "logs", "checkpoints": out, "progress": True}
        posterior = dk.invert(problem, simulator=simulator, runs=runs, **options)
        common.show_notes(posterior.problem.notes[len(problem.notes) :] if posterior.problem else ())
        click.echo(posterior.diagnostics)
        click.echo(f"  Error model: {posterior.settings['error_model']} ({posterior.settings['error_model_reason']})")
        click.echo(f"\n{estimates_as_text(posterior)}\n")
        dk.save(posterior, out)
    click.echo(f"Wrote {len(posterior.samples):,} samples to {out}. Open {out / 'report.html'}.")
    if (run := posterior.settings.get("samples_run", len(posterior.samples))) < len(posterior.samples):
        click.echo(f"The first {run} were run through the simulator, and the rest come from its emulator.")


@job(main, "Where to write calibration.json and calibration.png.")
@common.prior_option
@amortised_option
@click.option(
    "--truths", type=click.IntRange(1), default=20, help=f"How many to invert; {MANY_TRUTHS} with --amortised."
)
@click.option(
    "--fields", type=click.Path(exists=True, path_type=Path), help="Your own truths: a stack or folder of ln K."
)
@recipe_option
@common.seed_option
@outside_options
def calibrate(problem_file: Path, out: Path, truths: int, fields: Path | None, **options: Any) -> None:
    """Test the error bars on synthetic truths.

    The truths are your --fields, the examples that a shipped prior held out, or else draws of the prior.
    With --amortised, the network's own draws are tested, uncorrected.
    A simulator's runs are shared among the workers. Otherwise, --workers or --scheduler shares out the truths.
    """
    import numpy as np

    from drkrnet_tf.formats.examples import read_examples
    from drkrnet_tf.inversion.predictors import completed

    simulator, runs = take_outside(options, out / "runs", spare=("workers", "scheduler", "timeout"))
    problem = common.open_problem(problem_file, need_values=False)
    problem = completed(problem, simulator, options["prior"])
    if options["amortised"] and click.get_current_context().get_parameter_source("truths") is ParameterSource.DEFAULT:
        truths = MANY_TRUTHS
    chosen: Any = truths
    if fields:
        grid = problem.grid
        chosen = np.array(read_examples([fields], scale="lnk", shape=grid.shape, cell=(grid.dx, grid.dy))[:truths])
    scores = dk.calibrate(problem, truths=chosen, simulator=simulator, runs=runs, folder=out, progress=True, **options)
    click.echo(scores)
    click.echo(f"The coverage curve and rank histograms are in {out / 'calibration.png'}.")


@job(main, "Where to write outputs.csv and misfits.csv.")
@common.prior_option
@common.seed_option
@outside_options
def sensitivity(problem_file: Path, out: Path, **options: Any) -> None:
    """Rank the unknowns by Morris's and Sobol's measures.

    PROBLEM may be a PEST control file (.pst), whose command line is then run.
    """
    simulator, runs = take_outside(options, out / "runs", spare=("budget",))
    problem = common.open_problem(problem_file)
    found = dk.sensitivity(problem, simulator=simulator, runs=runs, folder=out, progress=True, **options)
    click.echo(f"{found}\nEach reading and forecast is in {out / 'outputs.csv'}.")
    common.show_notes(found.notes)


@job(main, "The network's folder. A run that was cut short resumes from it.")
@common.prior_option
@click.option("--minutes", type=POSITIVE, help="Simulate and train for so long. By default 10.")
@common.steps_option
@click.option(
    "--relative-sigma",
    type=common.Number(0, 1, min_open=True),
    help="The noise as a share of each reading, such as 0.05. By default, the problem's own noise.",
)
@common.seed_option
@outside_options
@click.option("--runs-folder", cls=common.SimulatorOption, type=FOLDER, help="Runs to reuse, as in RESULT/runs.")
def amortise(problem_file: Path, out: Path, **options: Any) -> None:
    """Train once, for any readings at the problem's sensors.

    The readings' values are not used. Give the folder to `invert --amortised` or `calibrate --amortised`.
    """
    simulator, runs = take_outside(options, out / "runs")
    problem = common.open_problem(problem_file, need_values=False)
    click.echo(dk.amortise(problem, simulator=simulator, runs=runs, folder=out, progress=True, **options))
    click.echo(f"Wrote the network to {out}. Use it with `drkrnet invert {problem_file} --amortised {out} --out DIR`.")


@job(main, "Where to write the scores, held_out.csv and validation.html.")
@common.prior_option
@choice("hold_out", "Leave out each pumping test, or each well's readings.", "test")
@click.option("--folds", type=click.IntRange(2), help="How many inversions. By default one a test, or five for wells.")
@click.option("--samples", type=click.IntRange(2), default=256, help="For each inversion.")
@common.seed_option
def validate(problem_file: Path, out: Path, **options: Any) -> None:
    """Predict each test or well from the others, beside a uniform aquifer.

    If the uniform one does as well, the readings do not confirm the pattern in the maps.
    """
    problem = common.open_problem(problem_file)
    click.echo(dk.validate(problem, folder=out, progress=True, **options))
    click.echo(f"Each reading's prediction is in {out / 'held_out.csv'}. Open {out / 'validation.html'}.")


@job(main, "Where to write points.csv, the maps and their figure; or, for a simulator, forecasts.csv.")
@result_argument
@click.argument("scenario", type=FILE, required=False)
@outside_options
def predict(problem_file: Path, result: Path, out: Path, **options: Any) -> None:
    """Run a result through a scenario, such as a new well.

    In place of a SCENARIO file, name a changed copy of the simulator that was calibrated. It gives the [forecasts].
    For a PEST control file, SCENARIO is a changed control file.
    """
    problem = common.open_problem(problem_file)
    repeat_doubts(result)
    simulator, runs = take_outside(options, out / "runs", spare=common.SPENDING)
    prediction = dk.predict(problem, result, simulator=simulator, runs=runs, folder=out, progress=True, **options)
    click.echo(f"{prediction}\nThese are medians, with 90% intervals. All are in {out / prediction.table_file}.")
    click.echo(f"Open {out / 'prediction.html'}.")
    common.show_notes(prediction.notes)


@main.command(cls=common.Command)
@result_argument
@common.out_folder("Where to write the files.")
@choice("format", "The files' format.", "esri")
@choice("scale", "What to write. By default k for MODFLOW and Eclipse, and otherwise lnk.")
@click.option("--k-unit", metavar="m/d", help="For Eclipse's millidarcy: the unit of K, if the problem stated none.")
@click.option(
    "--quantile",
    "quantiles",
    type=common.Number(0, 1),
    multiple=True,
    default=(0.05, 0.5, 0.95),
    help="Repeat it for more.",
)
@realisations_option
@common.overwrite_option
def export(result: Path, out: Path, scale: str | None, **options: Any) -> None:
    """Write maps and realisations for other programs.

    The maps are the mean, the standard deviation and quantiles.
    """
    from drkrnet_tf.export.export import SIMULATOR_FORMATS, export_result

    repeat_doubts(result)
    scale = scale or ("k" if options["format"] in SIMULATOR_FORMATS else "lnk")
    paths, notes = export_result(result, out, scale=scale, **options)
    click.echo(f"Wrote {len(paths)} files to {out}, such as {paths[0].name}.")
    for note in notes:
        click.echo(note)


@job(main, "Where to write the models' folders.")
@result_argument
@click.option("--modflow6", type=FOLDER, required=True, help="The simulation that was calibrated.")
@click.option("--modflow-layer", type=click.IntRange(1), help="Whose K was inferred, as in invert.")
@click.option("--model", help="The model's name, where the simulation has several.")
@realisations_option
def write_models(problem_file: Path, result: Path, out: Path, **options: Any) -> None:
    """Write calibrated MODFLOW 6 models: the mean, and realisations."""
    problem = common.open_problem(problem_file)
    repeat_doubts(result)
    model = dk.Modflow6(options.pop("modflow6"), options.pop("model"), layer=options.pop("modflow_layer"))
    notes = dk.write_models(problem, result, model, out, **options)
    click.echo(f"Wrote {out / 'mean'} and the realisations beside it. Run mf6 in any of them.")
    common.show_notes(notes)


def repeat_doubts(result: Path) -> None:
    from drkrnet_tf.storage.records import read_record, reading

    with reading(result / "summary.json"):
        verdict = read_record(result / "summary.json", "result")["verdict"]
    if verdict != "ok":
        common.show_notes((f"this result's verdict is '{verdict}'. {result / 'report.html'} says why.",))


class InCells(click.ParamType):
    """One number for all cells, or a grid file."""

    name = "number_or_file"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float | Path:
        try:
            return float(value)
        except ValueError:
            if Path(value).is_file():
                return Path(value)
            self.fail(f"{value!r} is neither a number, such as 0.25, nor a grid file.", param, ctx)


@job(main, "Where to write chosen.csv, the other tables and their figure.")
@click.argument("result", type=FOLDER, required=False)
@click.option("--candidates", type=FILE, help="Wells, cores and tests. By default, a well in every cell.")
@click.option("--count", type=click.IntRange(1), default=5, help="How many to choose.")
@click.option("--forecast", "forecasts", multiple=True, help="Narrow only this one. Repeat it for more.")
@click.option("--field", is_flag=True, help="Narrow ln K, even though there are forecasts.")
@click.option("--sigma", type=POSITIVE, help="A new reading's noise. By default, the old ones'.")
@click.option("--spacing", type=common.Number(0), default=0.0, help="The least distance between two that are chosen.")
@common.prior_option
@click.option("--samples", type=click.IntRange(20), help="How many to use. By default all, or 2000 of the prior.")
@click.option("--thin/--no-thin", default=True, help="Also find what each old reading is worth.")
@common.seed_option
def design(problem_file: Path, result: Path | None, out: Path, **options: Any) -> None:
    """Choose where to measure next.

    Candidates are ranked by how much they would narrow the problem's [forecasts], or else the field.
    Before there are any data, leave out RESULT.
    """
    problem = common.open_problem(problem_file, need_values=result is not None, need_readings=result is not None)
    if result is not None:
        repeat_doubts(result)
    found = dk.design(problem, result, folder=out, **options)
    click.echo(f"{found}\n\nThe chosen ones are in {out / 'chosen.csv'}. Open {out / 'design.html'}.")
    common.show_notes(found.notes)


@job(main, "Where to write the zones, the spills' travel times and their figures.")
@result_argument
@click.option("--porosity", type=InCells(), required=True, help="The effective porosity, or a grid file of it.")
@click.option("--porosity-std", type=common.Number(0), default=0.0, help="Of ln porosity: 0.3 is about 30%.")
@click.option(
    "--time", "times", multiple=True, help="Map capture within this time too, such as 50d. Repeat it for more."
)
@click.option("--well", "wells", multiple=True, help="Map only this well's zones. Repeat it for more.")
@click.option("--spill", "spills", type=(float, float), multiple=True, metavar="X Y", help="Follow a spill from here.")
@click.option("--scenario", type=FILE, help="A scenario file, for planned wells or another recharge.")
@click.option("--thickness", type=InCells(), help="Of the aquifer, if the problem gives none.")
@choice("weak_sinks", "What a sink does with particles, if it takes only part of a cell's water.", "share")
@common.seed_option
def track(problem_file: Path, result: Path, out: Path, **options: Any) -> None:
    """Map capture zones, and follow spills.

    Particles follow the steady flow of every sample, so each cell gets a probability that its water reaches a well.
    """
    problem = common.open_problem(problem_file)
    repeat_doubts(result)
    tracks = dk.track(problem, result, folder=out, progress=True, **options)
    click.echo(f"{tracks}\n\nThe figures, maps and tables are in {out}. Open {out / 'tracking.html'}.")
    common.show_notes(tracks.notes)
