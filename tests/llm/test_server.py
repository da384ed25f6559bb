"""A real `ssrcps serve` on loopback."""

import os
import re
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import asdict

import psutil
import pytest

from lightning_ssrcps import Certificate
from tests.llm import tiny

httpx = pytest.importorskip("httpx")
pytest.importorskip("fastapi")

KEY = "a key for this test"
LIMITS = ["--max-request-bytes", "5000", "--max-text-chars", "1000", "--max-texts", "4", "--timeout", "3"]
AUDITS = ["--audit-share", "1"]
BAD_REQUESTS = [
    (b'{"text": "goo', 400, "not valid JSON"),
    (b'{"text": "\xff"}', 400, "not valid JSON"),
    (b"[" * 4000, 400, "not valid JSON"),
    (b'["good"]', 422, "Send {"),
    (b'{"text": "good", "alpha": 0.5}', 422, "no other field"),
    (b'{"text": NaN}', 422, "text must be a string"),
    (b'{"texts": "good"}', 422, "must be a list"),
    (b'{"texts": ["good", " "]}', 422, "texts[1] is empty"),
    (b'{"text": "\\ud83d"}', 422, "not valid Unicode"),
    (b'{"text": "\\u200b"}', 422, "nothing that the tokenizer keeps"),
    (b'{"texts": ["a", "b", "c", "d", "e"]}', 413, "the limit is 4"),
    (b'{"text": "%s"}' % (b"a" * 1001), 413, "the limit is 1000"),
    (b" " * 5001, 413, "limit of 5000 bytes"),
]


@pytest.fixture(scope="module")
def server(saved_folder, tmp_path_factory):
    """The process's client, its working folder, which holds its log, and the process."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    folder = tmp_path_factory.mktemp("server")
    command = [
        sys.executable,
        "-m",
        "lightning_ssrcps.cli",
        "serve",
        saved_folder,
        "--port",
        str(port),
        *LIMITS,
        *AUDITS,
    ]
    with (folder / "log").open("w") as log:
        environment = os.environ | {"SSRCPS_API_KEY": KEY}
        process = subprocess.Popen(command, cwd=folder, env=environment, stdout=log, stderr=log)
    url, deadline = f"http://127.0.0.1:{port}", time.monotonic() + 180
    try:
        with httpx.Client(base_url=url, headers={"X-API-Key": KEY}, timeout=60, trust_env=False) as client:
            while not is_healthy(client):
                assert process.poll() is None, (folder / "log").read_text()
                assert time.monotonic() < deadline
                time.sleep(0.2)
            yield client, folder, psutil.Process(process.pid)
            worker = worker_of(folder, psutil.Process(process.pid))
    finally:
        process.terminate()
        process.wait(60)
    assert process.returncode == 0
    assert not worker.is_running()
    assert not re.search("Traceback|leaked", (folder / "log").read_text())


def is_healthy(client):
    with suppress(httpx.TransportError):
        return client.get("/health").status_code == 200
    return False


def worker_of(folder, process):
    pid = int(re.findall(r"The worker is ready \[(\d+)\]", (folder / "log").read_text())[-1])
    return next(child for child in process.children() if child.pid == pid)


def until(condition):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def metric(client, name, **labels):
    from prometheus_client.parser import text_string_to_metric_families

    samples = [
        s for family in text_string_to_metric_families(client.get("/metrics").text) for s in family.samples
    ]
    return sum(s.value for s in samples if s.name == f"ssrcps_{name}" and labels.items() <= s.labels.items())


def approx(result):
    return pytest.approx(asdict(result), abs=1e-5)


def test_concurrent_clients_get_the_librarys_answers_beside_bad_requests(server, certified):
    client = server[0]
    texts = [*tiny.reviews(37, seed=3, shortest=1)[0], "good </s><s> {text} {0}", "bad film " * 100]
    with ThreadPoolExecutor(16) as pool:
        good, bad = [], []
        for i, text in enumerate(texts):
            good.append(pool.submit(client.post, "/predict", json={"text": text}))
            bad.append(pool.submit(client.post, "/predict", content=BAD_REQUESTS[i % len(BAD_REQUESTS)][0]))

    assert [reply.result().json() for reply in good] == list(map(approx, certified.classify(texts)))
    assert good[-1].result().json()["truncated"]
    for reply, (_, status, cause) in zip(bad, BAD_REQUESTS * 3, strict=True):
        assert reply.result().status_code == status
        assert cause in reply.result().json()["detail"]


def test_several_texts_in_one_request(server, certified):
    texts = ["good film " * 9, "bad"]
    reply = server[0].post("/predict", json={"texts": texts})
    assert reply.json()["results"] == list(map(approx, certified.classify(texts)))


def test_a_body_of_undeclared_length_is_limited_too(server):
    assert server[0].post("/predict", content=iter([b" " * 3000] * 2)).status_code == 413


def test_certificate_and_limits_can_be_read(server, certified):
    assert Certificate.from_json(server[0].get("/certificate").text) == certified.certificate
    limits = server[0].get("/info").json()["model"]["limits"]
    assert limits == {"request_bytes": 5000, "text_chars": 1000, "texts": 4}


@pytest.mark.parametrize(
    ("method", "path"),
    [
        ("POST", "/predict"),
        ("GET", "/certificate"),
        ("GET", "/health"),
        ("GET", "/metrics"),
        ("GET", "/info"),
        ("GET", "/"),
    ],
)
@pytest.mark.parametrize("key", [b"", b"wrong", "é".encode()])
def test_every_route_needs_the_key(server, method, path, key):
    assert (
        server[0].request(method, path, json={"text": "good"}, headers={"X-API-Key": key}).status_code == 401
    )


def test_it_binds_loopback_and_writes_no_client_file(server):
    folder = server[1]
    assert "running on http://127.0.0.1:" in (folder / "log").read_text()
    assert [file.name for file in folder.iterdir()] == ["log"]


def test_prometheus_can_send_the_key_as_a_bearer_token(server):
    url = server[0].base_url.join("/metrics")
    for key, status in {KEY: 200, "wrong": 401}.items():
        assert (
            httpx.get(url, headers={"Authorization": f"Bearer {key}"}, trust_env=False).status_code == status
        )


def test_metrics_count_requests_and_tokens(server):
    client = server[0]

    def counts():
        return [
            metric(client, "requests_total", route="/predict", status="200"),
            metric(client, "requests_total", route="other", status="404"),
            metric(client, "request_seconds_count", route="/predict"),
            *(metric(client, name) for name in ("texts_total", "tokens_read_total", "tokens_saved_total")),
        ]

    before = counts()
    results = client.post("/predict", json={"texts": ["good " * 20, "bad " * 12]}).json()["results"]
    client.post("/predict", content=b"{"), client.get("/nowhere")
    read = sum(result["tokens_read"] for result in results)
    assert 0 < read < 32
    assert [new - old for new, old in zip(counts(), before, strict=True)] == [1, 1, 2, 2, read, 32 - read]


def test_audits_reach_the_monitor(server):
    client = server[0]
    client.post("/predict", json={"text": "good film"})
    until(lambda: metric(client, "monitor_examples") == metric(client, "texts_total") > 0)
    assert metric(client, "tokens_audited") == sum(
        metric(client, f"tokens_{n}_total") for n in ("read", "saved")
    )
    assert "ssrcps_monitor_alarm 0.0" in client.get("/metrics").text


def start_request(client, body, length):
    connection = socket.create_connection(("127.0.0.1", client.base_url.port))
    head = f"POST /predict HTTP/1.1\r\nHost: a\r\nX-API-Key: {KEY}\r\nContent-Length: {length}\r\n\r\n"
    connection.sendall(head.encode() + body)
    return connection


def test_a_client_that_drops_mid_body_leaves_no_traceback(server):
    client, folder, _ = server
    before = metric(client, "requests_total", status="499")
    start_request(client, b'{"text": "go', 100).close()
    until(lambda: metric(client, "requests_total", status="499") == before + 1)
    assert "Traceback" not in (folder / "log").read_text()


def test_a_paused_worker_times_out_fails_health_and_can_come_back(server):
    client, folder, process = server
    worker = worker_of(folder, process)
    worker.suspend()
    try:
        with start_request(client, b'{"text": "good"}', 16):
            until(lambda: metric(client, "requests_waiting") == 1)
        until(lambda: metric(client, "requests_waiting") == 0)  # its client has left
        with start_request(client, b'{"te', 16) as stalled:
            assert client.post("/predict", json={"text": "good"}).status_code in (503, 504)
            assert stalled.recv(100).startswith(b"HTTP/1.1 408")
        assert client.get("/health").status_code == 503
        assert client.post("/predict", json={"text": "good"}).status_code == 503
    finally:
        worker.resume()
    until(lambda: is_healthy(client))
    assert client.post("/predict", json={"text": "good"}).json()["label"] == "positive"


def test_a_killed_worker_fails_its_requests_and_is_replaced(server):
    client, folder, process = server
    worker, restarts = worker_of(folder, process), metric(client, "worker_restarts")
    worker.suspend()  # so that the request is certain to be unanswered
    with ThreadPoolExecutor(1) as pool:
        reply = pool.submit(client.post, "/predict", json={"text": "good"})
        until(lambda: metric(client, "requests_waiting") == 1 or reply.done())
        worker.kill()
    assert reply.result().status_code == 503
    assert client.get("/health").status_code == 503
    until(lambda: is_healthy(client))
    assert client.post("/predict", json={"text": "good"}).json()["label"] == "positive"
    assert metric(client, "worker_restarts") == restarts + 1
