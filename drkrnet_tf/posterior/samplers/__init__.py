"""The samplers, by the name that `--method` takes. The command line reads this list, so it needs no TensorFlow."""

SAMPLERS = {
    "auto": "drkrnet_tf.posterior.samplers.either:Either",
    "krnet": "drkrnet_tf.posterior.samplers.variational:Variational",
    "newton": "drkrnet_tf.posterior.samplers.newton:NewtonMap",
    "hmc": "drkrnet_tf.posterior.samplers.variational:Hmc",
    "pcn": "drkrnet_tf.posterior.samplers.chains:Pcn",
    "nuts": "drkrnet_tf.posterior.samplers.chains:Nuts",
    "tempered": "drkrnet_tf.posterior.samplers.sampler:SearchChains",
}
