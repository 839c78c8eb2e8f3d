"""An UM-Bridge server that is not always there, as a mock on loopback."""

import json
import threading
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest

import drkrnet_tf as dk
from drkrnet_tf.simulators import processes
from drkrnet_tf.simulators.processes import Failure
from drkrnet_tf.simulators.runner import running
from drkrnet_tf.simulators.store import FORWARD, Run

ANSWERS = {
    "/Info": {"protocolVersion": 1.0, "models": ["first"]},
    "/ModelInfo": {"support": {"Evaluate": True}},
    "/InputSizes": {"inputSizes": [12]},
    "/OutputSizes": {"outputSizes": [3]},
}
ERROR = json.dumps({"error": {"type": "InvalidOutput", "message": "no convergence"}})
# A status, a body, and how many bytes more are promised than sent. None closes the connection without a word.
OUTAGES = [(503, "busy", 0), (503, ERROR, 0), (502, "<html>", 0), (429, "{}", 0), (200, '{"output": [[1', 9), None]
OUTAGES += [(200, '{"output": [[1', 0), (404, "no such route", 0)]


class Handler(BaseHTTPRequestHandler):
    """The model gives the first three cells. Each of the server's `troubles` takes the place of one answer."""

    def do_GET(self):
        self.answer(None)

    def do_POST(self):
        self.answer(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))

    def answer(self, request):
        if troubles := self.server.troubles.get(self.path):
            reply = troubles.pop(0)
        else:
            reply = 200, json.dumps(ANSWERS.get(self.path) or {"output": [request["input"][0][:3]]}), 0
        if reply:
            status, body, missing = reply
            self.send_response(status)
            self.send_header("Content-Length", str(len(body) + missing))
            self.end_headers()
            self.wfile.write(body.encode())


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setattr(processes, "PAUSES", (0.01,) * len(OUTAGES))
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.troubles = {}
        server.model = dk.UMBridgeModel(f"127.0.0.1:{server.server_port}")
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


def test_an_outage_is_waited_out_or_else_stops_the_job_and_is_never_kept(problem, fields, runs, server):
    with running(problem, server.model, runs, False) as runner:
        server.troubles = {"/Evaluate": list(OUTAGES)}
        np.testing.assert_array_equal(runner.predict(fields[:1]), fields[:1, 0, :3])
        server.troubles = {"/Evaluate": [OUTAGES[0]] * (len(OUTAGES) + 1)}
        with pytest.raises(dk.InputError, match=r"status 503.*repeat the job"):
            runner.predict(fields[:2])
        assert len(list(runner.store.folder.glob("*.npz"))) == 1 and not runner.store.log_file.exists()


def test_waiting_does_not_count_towards_the_time_out(problem, fields, runs, server, monkeypatch):
    monkeypatch.setattr(processes, "PAUSES", (3.1,))
    server.troubles = {"/Evaluate": OUTAGES[:1]}
    assert np.isfinite(dk.simulate(problem, fields[:1], server.model, runs=replace(runs, timeout=3))).all()


def test_a_field_is_blamed_only_for_the_models_own_failure(problem, fields, runs, server):
    crash = 500, "Internal Server Error", 0
    cases = [
        ({"/Evaluate": [crash]}, True),
        ({"/Evaluate": [crash, crash], "/Info": [crash]}, True),
        ({"/Evaluate": [crash, crash]}, False),
        ({"/Evaluate": [(500, ERROR, 0)]}, False),
        ({"/Evaluate": [(200, '{"output": [[1, null, 3]]}', 0)]}, False),
    ]
    with running(problem, server.model, runs, False) as runner:
        runner.predict(fields[:1])
        for index, (server.troubles, succeeds) in enumerate(cases, 1):
            assert np.isfinite(runner.predict(fields[[0, index]])[1]).all() == succeeds
        assert "InvalidOutput: no convergence" in runner.store.log_file.read_text()


def test_an_outage_that_the_first_release_kept_is_run_again(problem, fields, runs, server):
    with running(problem, server.model, runs, False) as runner:
        runner.store.keep(Run(fields[0], FORWARD, Failure("JSONDecodeError: Expecting value: line 1 column 1.")))
        runner.store.keep(Run(fields[1], FORWARD, Failure("It gave nan for 'A', which is not a prediction.")))
    readings = dk.simulate(problem, fields[:2], server.model, runs=runs)
    assert np.isfinite(readings[0]).all() and np.isnan(readings[1]).all()
