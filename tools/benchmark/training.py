"""The time that a prior takes to reconstruct held-out tp2 fields as well as the appendix's VAE does in its budget."""

import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from drkrnet_tf.examples.paper import PAPER_PROBLEMS
from experiments.networks import prior_data
from tools.benchmark.timing import Row, process, ratio


def train(fields: Path, folder: Path, *options: object) -> Row:
    cost = process("drkrnet_tf", "prior", "train", fields, "--scale=lnk", "--out", folder, "--overwrite", *options)
    record = json.loads((folder / "prior.json").read_text())
    return {**cost, "steps": record["steps"], "decoder": record["decoder"], **record["unexplained_by_decoder"]}


def measure(out: Path, minutes: float) -> Iterator[Row]:
    np.save(fields := out / "fields.npy", prior_data(PAPER_PROBLEMS["tp2"]))
    peer = train(fields, out / "prior", "--architecture=appendix", "--minutes", minutes)
    yield {"training": "appendix", **peer}
    for share in (0.01, 0.1, 0.25):
        ours = train(fields, out / "prior", "--minutes", share * minutes)
        yield {"training": "default", **ours}
        if reached := ours[ours["decoder"]] <= peer["network"]:
            break
    yield ratio("prior training", "the appendix's VAE", ours["seconds"], peer["seconds"], reached=reached)
