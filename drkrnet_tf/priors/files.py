"""A learned prior on disk: prior.json, prior.npz, and the decoder as a SavedModel."""

from pathlib import Path

import numpy as np
import tensorflow as tf

from drkrnet_tf.priors.learned import LearnedPrior
from drkrnet_tf.priors.residual import Residual
from drkrnet_tf.priors.vae import Scaling, Vae
from drkrnet_tf.storage.records import read_arrays, read_record, write_arrays, write_record
from drkrnet_tf.training.export import bundle, export
from drkrnet_tf.training.networks import assign_weights, weights_to_arrays


def write_prior(prior: LearnedPrior, folder: Path) -> None:
    vae, residual = prior.vae, prior.residual
    arrays = {"offset": vae.scaling.offset, "scale": vae.scaling.scale, "varies": vae.scaling.varies}
    arrays |= {"modes": residual.modes.numpy().astype(np.float16), "variances": residual.variances}
    arrays |= {"spectrum": residual.spectrum, **prior.arrays, **weights_to_arrays(vae.weights)}
    write_arrays(folder / "prior.npz", arrays)
    latent = [tf.TensorSpec([None, prior.dimension], tf.float32, "latent")]
    functions = {"decode": (prior.decode, latent), "mean_and_std": (vae.decode, latent)}
    export(bundle(functions, vae.saved_variables), folder / "decoder")
    write_record(folder / "prior.json", "prior", prior.record)


def read_prior(folder: Path) -> LearnedPrior:
    record = read_record(folder / "prior.json", "prior")
    arrays = read_arrays(folder / "prior.npz")
    vae = Vae(Scaling(arrays["offset"], float(arrays["scale"]), arrays["varies"]), record["dimension"])
    assign_weights(vae.weights, arrays)
    residual = Residual(arrays["modes"].astype(np.float32), arrays["variances"], arrays["spectrum"], arrays["varies"])
    prior = LearnedPrior(vae, {name: arrays[name] for name in ("bias", "held_out")}, residual, record)
    prior.folder = folder
    return prior
