"""Infer a spatial field, with honest uncertainty, from a few noisy measurements.

The names here are the public API. Each is imported when it is first used, so that importing the package is quick.
"""

from importlib import import_module
from typing import Any

from drkrnet_tf.errors import InputError, NumericalError
from drkrnet_tf.startup import load_tensorflow

_WITHOUT_TENSORFLOW = {
    "read_problem": "io.problem",
    "make_problem": "io.problem",
    "Grid": "fields.grid",
    "simulate": "workflows.simulating",
    "write_models": "workflows.rerunning",
    "Runs": "simulators.workers",
    "PythonModel": "simulators.function",
    "CommandModel": "simulators.command",
    "Modflow6": "simulators.modflow",
    "UMBridgeModel": "simulators.server",
}
_WITH_TENSORFLOW = {
    "train_prior": "workflows.prior_training",
    "train_surrogate": "workflows.surrogate_training",
    "distribute": "training.devices",
    "invert": "workflows.inverting",
    "amortise": "workflows.amortising",
    "calibrate": "workflows.calibrating",
    "validate": "workflows.validating",
    "predict": "workflows.predicting",
    "design": "workflows.designing",
    "track": "workflows.tracking",
    "load": "workflows.saving",
    "save": "workflows.saving",
    "TensorFlowModel": "models.own",
    "FunctionPrior": "priors.own",
    "KRnet": "flows.krnet",
    "fit_to_density": "flows.fitting",
    "fit_to_samples": "flows.fitting",
}
__all__ = ["InputError", "NumericalError", *_WITHOUT_TENSORFLOW, *_WITH_TENSORFLOW]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name in _WITH_TENSORFLOW:
        load_tensorflow()
    return getattr(import_module(f"{__name__}.{(_WITHOUT_TENSORFLOW | _WITH_TENSORFLOW)[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
