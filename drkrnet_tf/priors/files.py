"""A learned prior on disk: prior.json, prior.npz, and the decoder as a SavedModel."""

from pathlib import Path

import numpy as np
import tensorflow as tf

from drkrnet_tf.fields.facies import Facies
from drkrnet_tf.priors.facies import FaciesPrior, latent_flow
from drkrnet_tf.priors.learned import LearnedPrior, LinearPrior, NetworkPrior
from drkrnet_tf.priors.residual import Residual
from drkrnet_tf.priors.vae import FaciesVae, Scaling, Vae, VaeSettings
from drkrnet_tf.storage.records import read_arrays, read_record, reading, write_arrays, write_record
from drkrnet_tf.training.monitor import bundle, export, exported_files
from drkrnet_tf.training.networks import assign_weights, weights_to_arrays

PRIOR_FILES = ("prior.npz", *exported_files("decoder"))


def write_prior(prior: LearnedPrior, folder: Path) -> None:
    """The held-out examples are left out, since a prior may be handed to those who must not see them."""
    vae, residual = prior.vae, prior.residual
    arrays = {"offset": vae.scaling.offset, "scale": vae.scaling.scale, "varies": vae.scaling.varies}
    arrays |= {"modes": residual.modes.numpy().astype(np.float16), "variances": residual.variances}
    arrays |= {"spectrum": residual.spectrum, **prior.arrays, **weights_to_arrays(vae.weights)}
    arrays["held_out"] = prior.arrays["held_out"][:0]
    latent = [tf.TensorSpec([None, prior.dimension], tf.float32, "latent")]
    functions = {
        "decode": (prior.decode, latent),
        "draw": (prior.whole, [*latent, tf.TensorSpec([2], tf.int64, "seed")]),
    }
    if isinstance(prior, FaciesPrior):
        arrays["flow"] = prior.flow.weights.numpy()
    else:
        functions["mean_and_std"] = (vae.decode, latent)
    write_arrays(folder / "prior.npz", arrays)
    export(bundle(functions, prior.variables), folder / "decoder")
    write_record(folder / "prior.json", "prior", prior.record)


def read_prior(folder: Path) -> LearnedPrior:
    record = read_record(folder / "prior.json", "prior")
    arrays = read_arrays(folder / "prior.npz")
    facies = Facies.from_record(record["facies"]) if record["facies"] else None
    scaling = Scaling(arrays["offset"], float(arrays["scale"]), arrays["varies"])
    design = VaeSettings(record["architecture"], record["dimension"], facies)

    def networks() -> Vae:
        with reading(folder / "prior.json"):
            vae = design.build(scaling)
            assign_weights(vae.weights, arrays)
        return vae

    residual = Residual(arrays["modes"].astype(np.float32), arrays["variances"], arrays["spectrum"], arrays["varies"])
    own = {name: arrays[name] for name in ("held_out", *(("gain", "jitter") if facies else ("bias",)))}
    prior: LearnedPrior
    if not facies and record["decoder"] == "linear":
        prior = LinearPrior(networks, scaling, {**own, "components": arrays["components"]}, residual, record)
    elif isinstance(vae := networks(), FaciesVae):
        flow = latent_flow(vae.dimension)
        flow.weights.assign(arrays["flow"])
        prior = FaciesPrior(vae, flow, own, residual, record)
    else:
        prior = NetworkPrior(vae, own, residual, record)
    prior.folder = folder
    return prior
