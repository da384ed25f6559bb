"""A real `ssrcps serve` on loopback."""

import os
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import asdict

import pytest

from lightning_ssrcps import Certificate
from tests.llm import tiny

httpx = pytest.importorskip("httpx")
pytest.importorskip("fastapi")

KEY = "a key for this test"
LIMITS = ["--max-request-bytes", "5000", "--max-text-chars", "1000", "--max-texts", "4"]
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
    """The process's client, and its working folder, which holds its log."""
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
            yield client, folder
    finally:
        process.terminate()
        process.wait(60)
    assert process.returncode == 0
    socket.create_server(("127.0.0.1", port)).close()  # fails if a worker outlived SIGTERM with the port


def is_healthy(client):
    with suppress(httpx.TransportError):
        return client.get("/health").status_code == 200
    return False


def approx(result):
    return pytest.approx(asdict(result), abs=1e-5)


def test_concurrent_clients_get_the_librarys_answers_beside_bad_requests(server, certified):
    client, _ = server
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
    ("method", "path"), [("POST", "/predict"), ("GET", "/certificate"), ("GET", "/health")]
)
@pytest.mark.parametrize("key", [b"", b"wrong", "é".encode()])
def test_every_route_needs_the_key(server, method, path, key):
    assert (
        server[0].request(method, path, json={"text": "good"}, headers={"X-API-Key": key}).status_code == 401
    )


def test_it_binds_loopback_and_writes_no_client_file(server):
    _, folder = server
    assert "running on http://127.0.0.1:" in (folder / "log").read_text()
    assert [file.name for file in folder.iterdir()] == ["log"]
