"""An UM-Bridge server as the simulator.

The requests are made here, since UM-Bridge's own client hides the status that tells an outage from a failed run.
"""

import re
from collections.abc import Mapping
from http import HTTPStatus
from typing import Any

import numpy as np

from drkrnet_tf.errors import InputError, optional_module
from drkrnet_tf.problem.observations import Observations
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.simulators.processes import Outage, RunFailed
from drkrnet_tf.simulators.simulator import Blocks, Simulator

PATIENCE = 20.0  # seconds, for a connection, and for an answer that takes no run
_MODEL_STATUSES = (HTTPStatus.OK, HTTPStatus.BAD_REQUEST, HTTPStatus.INTERNAL_SERVER_ERROR)  # others come from the way


class UMBridgeModel(Simulator):
    """The model takes a vector for the field, row by row from the lowest y, and one for each further unknown.

    Its outputs, joined, are the readings and then any forecasts.

    Args:
        url: The server's address.
        model: The model's name, if the server has several.
        config: Settings that go with every request.
    """

    # The first release kept outages as failed runs, under the names of these errors.
    doubtful_failures = ("JSONDecodeError", "ChunkedEncodingError", "ContentDecodingError", "KeyError", "TypeError")

    def __init__(self, url: str, model: str | None = None, config: Mapping[str, Any] | None = None) -> None:
        self._url = (url if "://" in url else f"http://{url}").rstrip("/")
        host = re.split("[/?#]", self._url.partition("://")[2])[0]
        self._address = host.rpartition("@")[2]  # shown without any password, or token in the path
        self._name = model
        self._config = dict(config or {})

    def __str__(self) -> str:
        return f"the UM-Bridge model {self._name} at {self._address}"

    def _bind(self, problem: Problem, observations: Observations) -> None:
        super()._bind(problem, observations)
        try:
            self._name = self._chosen(self._models())
            has_gradient = self._ask("ModelInfo", "support").get("Gradient", False)
            inputs = self._ask("InputSizes", "inputSizes", config=self._config)
            self._sizes = self._ask("OutputSizes", "outputSizes", config=self._config)
        except (Outage, RunFailed) as error:
            raise InputError(str(error)) from error
        self.has_adjoint = has_gradient and not (problem.unknowns or problem.forecasts)
        if inputs != [mask.size for mask in self.masks.values()] or sum(self._sizes) != len(self.asked):
            needed = ", ".join(f"{mask.size} for {name}" for name, mask in self.masks.items())
            needed = f"inputs of sizes {needed}" if self.unknowns else f"one input of {self.active.size} cells"
            raise InputError(
                f"The inputs of {self} have sizes {inputs}, and its outputs {self._sizes}. The problem needs {needed}, "
                f"and {len(self.asked)} outputs in all. Change the one or the other."
            )

    def _chosen(self, names: list[str]) -> str:
        if self._name not in names and (self._name or len(names) != 1):
            raise InputError(f"{self._address} serves {', '.join(names)}. Choose one of them with --model.")
        return self._name or names[0]

    def outputs(self, unknowns: Blocks) -> np.ndarray:
        outputs = self._run("Evaluate", [unknowns[name] for name in self.masks])
        return np.concatenate([np.array(output, float) for output in outputs])  # a NaN may come as null

    def adjoint(self, field: np.ndarray, weights: np.ndarray) -> np.ndarray:
        total = np.zeros(field.size)
        for output, part in enumerate(np.split(weights, np.cumsum(self._sizes)[:-1])):
            if part.any():
                total += np.array(self._run("Gradient", [field], outWrt=output, inWrt=0, sens=part.tolist()), float)
        return total.reshape(field.shape)

    def own_identity(self) -> list[object]:
        return [self._url, self._name, self._config]

    def _run(self, path: str, blocks: list[np.ndarray], **more: Any) -> Any:
        inputs = [np.ravel(block).tolist() for block in blocks]
        body = {"name": self._name, "input": inputs, "config": self._config, **more}
        reply = self._request(path, body, patience=None)
        if reply.status_code == HTTPStatus.INTERNAL_SERVER_ERROR and "error" not in _content(reply):
            # So a model's exception shows, but so may a proxy's trouble. The field is to blame only if the server
            # is well, and fails on it again.
            self._models()
            reply = self._request(path, body, patience=None)
        return self._answer(reply, "output")

    def _ask(self, path: str, key: str, **more: Any) -> Any:
        return self._answer(self._request(path, {"name": self._name, **more}, PATIENCE), key)

    def _models(self) -> list[str]:
        reply = self._request("Info", None, PATIENCE)
        content = _content(reply)
        if content.get("protocolVersion") != 1.0 or "models" not in content:
            raise self._outage(f"status {reply.status_code}, and no list of models")
        return content["models"]

    def _request(self, path: str, body: dict[str, Any] | None, patience: float | None) -> Any:
        requests = optional_module("requests", "umbridge")
        method = "GET" if body is None else "POST"
        try:
            return requests.request(method, f"{self._url}/{path}", json=body, timeout=(PATIENCE, patience))
        except requests.RequestException as error:
            raise self._outage(type(error).__name__) from error  # its own words may hold the password

    def _answer(self, reply: Any, key: str) -> Any:
        content = _content(reply)
        if reply.status_code == HTTPStatus.OK and key in content:
            return content[key]
        if reply.status_code in _MODEL_STATUSES and isinstance(error := content.get("error"), dict):
            raise RunFailed(f"{self._address} reports {error.get('type')}: {error.get('message')}")
        if reply.status_code == HTTPStatus.INTERNAL_SERVER_ERROR:
            raise RunFailed(f"The model failed at {self._address}, with status 500. See the server's log.")
        raise self._outage(f"status {reply.status_code}, and no whole answer")

    def _outage(self, cause: str) -> Outage:
        return Outage(
            f"No UM-Bridge 1.0 server answers at {self._address} ({cause}). "
            "Start the server, or check the address, and repeat the job."
        )


def _content(reply: Any) -> dict[str, Any]:
    try:
        content = reply.json()
    except ValueError:
        return {}
    return content if isinstance(content, dict) else {}
