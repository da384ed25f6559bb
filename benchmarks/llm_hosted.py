"""Run `ssrcps calibrate`, `classify` and `serve` against llama.cpp's own server, started here on loopback.

    make test-hosted

The model is SmolLM2-135M-Instruct, and the texts are made-up reviews, plain enough for it. This checks
the protocol against a real server. It says nothing of what a student would save on real texts.
"""

import argparse
import json
import os
import random
import re
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import product
from pathlib import Path

from llm_speed import default_model

TEMPLATE = "Is the sentiment of this review positive or negative?\n\n{text}"
SUBJECTS = ("film", "plot", "acting", "music", "ending", "script", "cast", "story")
DEGREES = ("", "quite ", "really ", "mostly ", "never ")
VERDICTS = ("great", "wonderful", "lovely", "moving", "fine", "awful", "terrible", "boring", "dull", "slow")
# So small a model rambles without a grammar, and gives every text one class if it may say only a word.
REQUEST = {"grammar": 'root ::= "The sentiment of this review is " ("negative" | "positive")'}
CALIBRATION = 240  # texts
SSRCPS = [sys.executable, "-m", "lightning_ssrcps.cli"]
ENVIRONMENT = os.environ | {"OPENAI_API_KEY": "no-real-key"}  # the user's own stays out of this


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@contextmanager
def llama_server(program: str, threads: int) -> Iterator[str]:
    """Runs the server, and gives its address once the model is loaded."""
    port = free_port()
    command = [program, "--model", default_model(), "--host", "127.0.0.1", "--port", port, "--offline"]
    command += ["--parallel", 4, "--ctx-size", 2048, "--threads", threads, "--log-disable"]
    with subprocess.Popen(list(map(str, command))) as server:
        try:
            while not is_up(f"http://127.0.0.1:{port}/health"):
                check(server.poll() is None, "llama-server did not start")
                time.sleep(0.5)
            yield f"http://127.0.0.1:{port}/v1"
        finally:
            server.terminate()


def is_up(url: str) -> bool:
    with suppress(ConnectionError, urllib.error.URLError):
        return bool(fetch(url))
    return False


def ssrcps(*arguments: object) -> subprocess.CompletedProcess[str]:
    print("$ ssrcps", arguments[0], flush=True)
    run = subprocess.run([*SSRCPS, *map(str, arguments)], env=ENVIRONMENT, capture_output=True, text=True)
    print(*re.findall(r"(?m)^(?:ssrcps: |\d+ texts).*", run.stderr), run.stdout, sep="\n", flush=True)
    check(run.returncode == 0, f"it ended with status {run.returncode}")
    return run


def check(holds: bool, otherwise: str) -> None:
    if not holds:
        raise SystemExit(f"Failed: {otherwise}.")


def fetch(url: str, body: object = None) -> str:
    with urllib.request.urlopen(
        url, None if body is None else json.dumps(body).encode(), timeout=60
    ) as reply:
        return reply.read().decode()


def serve(folder: Path, base_url: str, texts: list[str]) -> list[dict]:
    """The server's results, once it has audited every text."""
    print("$ ssrcps serve", flush=True)
    port = free_port()
    url, options = (
        f"http://127.0.0.1:{port}",
        ["--base-url", base_url, "--port", str(port), "--audit-share", "1"],
    )
    server = subprocess.Popen(
        [*SSRCPS, "serve", folder, *options], env=ENVIRONMENT, stdout=subprocess.DEVNULL
    )
    results, deadline = [], time.monotonic() + 300
    try:
        while server.poll() is None and time.monotonic() < deadline:
            with suppress(ConnectionError, urllib.error.URLError):
                results = results or json.loads(fetch(f"{url}/predict", {"texts": texts}))["results"]
                if f"ssrcps_monitor_examples {len(texts)}.0" in (metrics := fetch(f"{url}/metrics")):
                    print(*re.findall(r"(?m)^ssrcps_(?:monitor|texts_\w+_total).*", metrics), sep="\n")
                    return results
            time.sleep(0.5)
        raise SystemExit("Failed: the server did not answer and audit the texts.")
    finally:
        server.terminate()
        server.wait()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--server", default="llama-server", help="the path of llama.cpp's program")
    parser.add_argument("--threads", type=int, default=1, help="of llama.cpp")
    args = parser.parse_args()
    texts = [f"The {what} was {how}{verdict}." for what, how, verdict in product(SUBJECTS, DEGREES, VERDICTS)]
    random.Random(0).shuffle(texts)
    new = texts[-40:]

    with llama_server(args.server, args.threads) as base_url, tempfile.TemporaryDirectory() as scratch:
        folder, old_file, new_file = (Path(scratch, name) for name in ("saved", "old.txt", "new.txt"))
        old_file.write_text("\n".join(texts[:CALIBRATION]), "utf-8")
        new_file.write_text("\n".join(new), "utf-8")
        prompt = ["--template", TEMPLATE, "--answer", "negative=negative", "--answer", "positive=positive"]
        command = ["calibrate", "smollm2", "--base-url", base_url, *prompt, "--unlabeled", old_file]
        command += ["--marginal", "--alpha", 0.05, "--request", json.dumps(REQUEST), "--out", folder]
        check(f"make {CALIBRATION} calls" in ssrcps(*command).stderr, "it did not say what it would spend")
        check("make 0 calls" in ssrcps(*command).stderr, "a second run would pay again")
        ssrcps("classify", folder, new_file, "--base-url", base_url, "--out", Path(scratch, "results.jsonl"))
        classified = list(map(json.loads, Path(scratch, "results.jsonl").read_text().splitlines()))
        served = serve(folder, base_url, new)
    decisions = [[(r["label"], r["answered_by"]) for r in results] for results in (classified, served)]
    check(decisions[0] == decisions[1], "classify and serve disagree")
    check(len({label for label, _ in decisions[0]}) == 2, "every text got the same class")
    print(f"classify and serve agree on all {len(new)} texts.")


if __name__ == "__main__":
    main()
