"""The `drkrnet` command. Each subcommand imports what it needs when it runs, so that --help is quick."""

import click

from drkrnet_tf.cli import inference, problems, results, training


@click.group(context_settings={"help_option_names": ["-h", "--help"], "show_default": True, "max_content_width": 100})
@click.version_option(package_name="drkrnet-tf")
def main() -> None:
    """Infer a conductivity field, with its uncertainty, from a few noisy measurements.

    \b
    To try it:
      drkrnet example site mill
      drkrnet invert mill/problem.toml --out mill/result
    """


for command in (
    problems.example,
    problems.check,
    problems.solve,
    training.prior,
    training.surrogate,
    inference.invert,
    inference.amortise,
    inference.calibrate,
    inference.validate,
    results.predict,
    results.design,
    results.track,
    results.export,
    results.write_models,
):
    main.add_command(command)
