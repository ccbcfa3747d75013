import json
import math
import socket
import sys
import threading
import time
import tomllib
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer, ThreadingHTTPServer

import numpy as np
import pytest

import rbcv
from rbcv_core.external.connections import Connections
from rbcv_offline.spec.reading import load_spec
from support.processes import eventually, free_port, running
from support.specs import ROOT

EXAMPLE = ROOT / "examples/umbridge"


def beam(port, **more):
    spec = tomllib.loads((EXAMPLE / "beam.toml").read_text())
    spec["model"] |= {"url": f"http://127.0.0.1:{port}", **more}
    return spec


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def test_the_example_with_the_real_package(build):
    port = free_port()
    with running([sys.executable, EXAMPLE / "server.py", port]):
        eventually(lambda: listening(port))
        for change, message in (
            ({"name": "forwrd"}, "did you mean 'forward'"),
            ({"inputs": [["load"]]}, r"takes \[1, 2\]"),
        ):
            with pytest.raises(rbcv.SpecError, match=message):
                build(beam(port, **change))
        assert list(rbcv.check(beam(port), {"length": 2}).centre.values())[:1] == [pytest.approx(10 * 8 / 6000)]
        defined = beam(port, inputs=[["span"], ["pair"]]) | {"define": {"span": "2 * length", "pair": "[load, 500]"}}
        del defined["random"]["stiffness"]
        assert list(rbcv.check(defined, {"length": 1}).centre.values())[:1] == [pytest.approx(10 * 8 / 1500)]
        model = build(beam(port))
        answer = model.expectation({"length": 2}, confidence=0.999)
        assert (answer.certified, answer.method) == (True, "bank")
        assert 10 * 8 / 6000 * math.exp(0.1**2 / 2) in answer.interval
        posterior = model.mmse({"length": 2}, observations=[{"values": [0.016], "noise_std": 1e-3}], target="load")
        assert posterior.certified
        assert 10.3 < posterior.estimate < 11.5
    with pytest.raises(rbcv.EvaluationError, match=r"failed at length = 2.0.*failed 3 time"):
        model.expectation({"length": 2})


@contextmanager
def mock(evaluate):
    """A server whose /Evaluate replies with `evaluate()`, a status and a text."""
    fixed = {
        "/Info": {"protocolVersion": 1.0, "models": ["forward"]},
        "/InputSizes": {"inputSizes": [1, 2]},
        "/OutputSizes": {"outputSizes": [2]},
    }

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            self.rfile.read(int(self.headers.get("content-length", 0)))
            status, text = (200, json.dumps(fixed[self.path])) if self.path in fixed else evaluate()
            self.send_response(status)
            self.send_header("content-type", "text/plain")
            self.end_headers()
            self.wfile.write(text.encode())

        do_GET = do_POST

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.handle_error = lambda *_: None
        threading.Thread(target=server.serve_forever, args=(0.02,)).start()
        try:
            yield server.server_port
        finally:
            server.shutdown()


def connected(port, **more):
    spec = load_spec(beam(port, **more)).spec
    return spec.model.connect(spec.space, ROOT)[0]


GOOD = (200, '{"output": [[1.5, -nan]]}')


@pytest.mark.parametrize(
    ("reply", "message"),
    [
        ((200, '{"output": [[nan, 1]]}'), "'deflection' is nan at length"),
        ((200, '{"output":[[-inf,1]]}'), "is -inf at length"),
        ((200, '{"output": [[null, 1]]}'), "lacks an output"),
        ((200, '{"output": []}'), "lacks an output"),
        ((500, "Internal Server Error"), "at length = .*status 500: 'Internal Server Error'"),
        ((400, '{"error": {"type": "InvalidInput", "message": "no"}}'), "InvalidInput: 'no'"),
        ((503, ""), "failed 2 time.*status 503"),
    ],
)
def test_bad_replies_show_their_input(reply, message):
    with mock(lambda: reply) as port, pytest.raises(rbcv.EvaluationError, match=message):
        connected(port, retries=1)


def test_a_hung_model_times_out():
    release = threading.Event()
    with mock(lambda: (release.wait(20), GOOD)[1]) as port:
        with pytest.raises(rbcv.EvaluationError, match=r"no reply within 0.2 s"):
            connected(port, timeout=0.2, retries=0)
        release.set()


def test_retries_and_bounded_concurrency():
    lock, state = threading.Lock(), {"calls": 0, "now": 0, "most": 0}

    def evaluate():
        with lock:
            state["calls"] += 1
            state["now"] += 1
            state["most"], first = max(state["most"], state["now"]), state["calls"] == 1
        time.sleep(0.05)
        with lock:
            state["now"] -= 1
        return (503, "") if first else GOOD

    with mock(evaluate) as port:
        values = connected(port, concurrency=3).run(np.ones((1, 1)), np.zeros((20, 2)))
    assert values.ravel().tolist() == [1.5] * 20
    assert state["most"] == 3


def test_an_array_is_a_stretch_of_an_output_vector():
    with mock(lambda: (200, '{"output": [[1.5, 2.5]]}')) as port:
        model = connected(port, outputs={"last": {"index": 1}, "both": {"size": 2}})
        assert model.table(("both[1]", "last", "both[0]"), np.ones((1, 1)), np.zeros((1, 2)), 0).tolist() == [
            [2.5, 2.5, 1.5]
        ]
        with pytest.raises(rbcv.SpecError, match="both: is outside the server's output vectors"):
            connected(port, outputs={"both": {"index": 1, "size": 2}})
    with mock(lambda: (200, '{"output": [[1.5]]}')) as port, pytest.raises(rbcv.EvaluationError, match="lacks an"):
        connected(port, outputs={"both": {"size": 2}})


def samples(count):
    return np.ones((1, 1)), np.zeros((count, 2))


def located(port, **more):
    spec = load_spec(beam(port, **more)).spec
    return spec.model.locate(spec.space, ROOT)


def test_waiting_at_a_serial_server_is_not_timed():
    turn = threading.Lock()

    def evaluate():
        with turn:
            time.sleep(0.3)
        return GOOD

    with mock(evaluate) as port:  # The last of eight waits 2.4 s.
        assert located(port, timeout=1.5, retries=0, concurrency=8).run(*samples(8)).tolist() == [[1.5]] * 8


def test_a_slow_evaluation_gets_no_time_from_the_concurrency():
    with mock(lambda: (time.sleep(1.5), GOOD)[1]) as port, pytest.raises(rbcv.EvaluationError, match="no reply within"):
        located(port, timeout=0.3, retries=0, concurrency=8).run(*samples(8))


def test_a_hung_evaluation_is_noticed_while_others_are_answered():
    release, first = threading.Event(), threading.Lock()

    def evaluate():
        if first.acquire(blocking=False):
            release.wait(30)
        return GOOD

    with mock(evaluate) as port, ThreadPoolExecutor(1) as pool:
        model = located(port, timeout=0.5, retries=0, concurrency=2)
        hung = pool.submit(model.run, *samples(1))
        eventually(first.locked)
        eventually(lambda: model.run(*samples(1)).size and hung.done(), 20)
        release.set()
        assert "no reply within" in str(hung.exception())


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has TCP_QUICKACK")
def test_a_reply_in_two_writes_is_acknowledged_at_once(monkeypatch):
    """The server keeps the connection, and Nagle's algorithm sends its body only once the header is acknowledged."""
    options, honest = [], socket.socket.setsockopt
    monkeypatch.setattr(socket.socket, "setsockopt", lambda line, *set_: (options.append(set_), honest(line, *set_)))

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def do_POST(self):
            self.rfile.read(int(self.headers["content-length"]))
            self.send_response(200)
            self.send_header("content-length", len(GOOD[1]))
            self.end_headers()
            self.wfile.write(GOOD[1].encode())

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        thread = threading.Thread(target=server.handle_request, daemon=True)
        thread.start()
        connections = Connections(f"http://127.0.0.1:{server.server_port}", 1, 30)
        assert {connections.request("POST", "/Evaluate", {}).text for _ in range(40)} == {GOOD[1]}
        connections._idle.get().client.close()
        thread.join(30)
    assert options.count((socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)) == 40
