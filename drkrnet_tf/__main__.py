"""`python -m drkrnet_tf` is the `drkrnet` command."""

from drkrnet_tf.cli.main import main

main(prog_name="drkrnet")
