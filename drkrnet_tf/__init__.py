"""Infer a spatial field, with honest uncertainty, from a few noisy measurements.

The names here are the public API. Each is imported when it is first used, so that importing the package is quick.
"""

from importlib import import_module
from typing import Any

from drkrnet_tf.errors import InputError, NumericalError
from drkrnet_tf.startup import load_tensorflow

_WITHOUT_TENSORFLOW = {
    "read_problem": "problem.reading",
    "make_problem": "problem.reading",
    "Grid": "fields.grid",
    "simulate": "inversion.predictors",
    "diagnose": "verification.diagnose",
    "write_models": "prediction.models",
    "Runs": "simulators.workers",
    "PythonModel": "simulators.function",
    "CommandModel": "simulators.command",
    "Modflow6": "simulators.modflow",
    "PestModel": "simulators.pest.model",
    "UMBridgeModel": "simulators.server",
}
_WITH_TENSORFLOW = {
    "train_prior": "learning.train",
    "train_surrogate": "learning.train",
    "distribute": "training.devices",
    "invert": "inversion.invert",
    "amortise": "amortisation.amortise",
    "calibrate": "verification.calibrate",
    "sensitivity": "verification.sensitivity",
    "validate": "verification.validate",
    "predict": "prediction.predict",
    "design": "data_worth.design",
    "track": "tracking.track",
    "load": "inversion.saving",
    "save": "inversion.saving",
    "TensorFlowModel": "forward.own",
    "FunctionPrior": "priors.prior",
    "KRnet": "krnet.flow",
    "fit_to_density": "krnet.fitting",
    "fit_to_samples": "krnet.fitting",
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
