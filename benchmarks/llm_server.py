"""What the server and the command line cost on top of the library, on SmolLM2 at the default settings.

    make bench-llm
    make bench-llm SERVER_ARGS="--parts inspect memory"

`long` and `short` set the server, with 32 clients of one text each, against `classify` in this process, on
the workloads of llm_speed.py. `inspect` sets that command against `import torch`. `memory` runs `classify`
on a 500 MB file for a while: it checks the whole file, and classifies the start of it.
"""

import argparse
import csv
import http.client
import itertools
import json
import re
import resource
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path

import psutil
import torch
from imdb_data import load_reviews
from imdb_llm import timed
from llm_speed import ANSWERS, TEMPLATE, Workload, default_model, long_texts, short_texts, with_halting

from lightning_ssrcps import CertificateWarning
from lightning_ssrcps.llm import CertifiedClassifier, TextClassifier, calibrate

SSRCPS = [sys.executable, "-m", "lightning_ssrcps.cli"]
FIXTURES = Path(__file__).parents[1] / "tests" / "data"
CLIENTS = 32


def save(work: Workload, reviews: list[str], folder: Path) -> CertifiedClassifier:
    quick = calibrate(work.classifier, reviews[:2], progress=False)
    certified = with_halting(quick, reviews[: work.texts_a_round], work.halting)
    certified.save(folder)
    return certified


@contextmanager
def running(*arguments: object, log: Path) -> Iterator[psutil.Popen]:
    with log.open("w") as file:
        process = psutil.Popen([*SSRCPS, *map(str, arguments)], stdout=file, stderr=file)
    try:
        yield process
    finally:
        if process.poll() is None:
            process.terminate()
        process.wait()


def wait_for(pattern: str, process: psutil.Popen, log: Path) -> re.Match[str]:
    while not (found := re.search(pattern, log.read_text())):
        if process.poll() is not None:
            sys.exit(log.read_text())
        time.sleep(0.2)
    return found


def ask(port: int, text: str) -> int:
    with closing(http.client.HTTPConnection("127.0.0.1", port)) as connection:
        connection.request("POST", "/predict", json.dumps({"text": text}))
        return json.load(connection.getresponse())["index"]


def cpu_seconds(process: psutil.Process) -> float:
    return sum(sum(p.cpu_times()[:2]) for p in [process, *process.children()])


def measure_server(work: Workload, reviews: list[str], rounds: int, scratch: Path) -> None:
    certified, log = save(work, reviews, scratch / "saved"), scratch / "log"
    count, same = max(work.texts_a_round, 3 * CLIENTS), 0
    library, served = torch.zeros(2), torch.zeros(2)
    with running("serve", scratch / "saved", "--port", 0, "--timeout", 300, log=log) as server:
        port = int(wait_for(r"running on http://127.0.0.1:(\d+)", server, log)[1])
        for number in range(1, rounds + 1):
            texts = reviews[number * count : (number + 1) * count]
            results, spent = timed(certified.classify, texts)
            library += spent
            wall, cpu = time.perf_counter(), cpu_seconds(server)
            with ThreadPoolExecutor(CLIENTS) as clients:
                answers = list(clients.map(partial(ask, port), texts))
            served += torch.tensor([time.perf_counter() - wall, cpu_seconds(server) - cpu])
            same += sum(result.index == answer for result, answer in zip(results, answers, strict=True))
    print(f"  {rounds * count} texts, of which {same} get the same label from both")
    for title, alone, over_http in zip(("Wall clock", "CPU time"), library, served, strict=True):
        share = alone / over_http
        print(
            f"  {title}: classify {alone:.1f} s, server {over_http:.1f} s, so {share:.0%} of the throughput"
        )


def measure_inspect() -> None:
    commands = {
        "import torch": [sys.executable, "-c", "import torch"],
        "a checkpoint": [*SSRCPS, "inspect", str(FIXTURES / "format_1.ckpt")],
        "a JSON file": [*SSRCPS, "inspect", str(FIXTURES / "format_1.json")],
    }
    seconds: dict[str, list[tuple[float, float]]] = {name: [] for name in commands}
    for _, (name, command) in itertools.product(range(7), commands.items()):
        wall, cpu = time.perf_counter(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        subprocess.run(command, check=True, capture_output=True)
        spent = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - cpu
        seconds[name].append((time.perf_counter() - wall, spent))
    for clock, title in enumerate(("Wall clock", "CPU time")):
        medians = {name: statistics.median(run[clock] for run in runs) for name, runs in seconds.items()}
        base = medians.pop("import torch")
        ratios = ", ".join(f"{name} {spent / base:.2f}x" for name, spent in medians.items())
        print(f"  {title}: import torch {base:.2f} s, {ratios}")


def measure_memory(work: Workload, reviews: list[str], seconds: int, scratch: Path) -> None:
    """The memory of the model is taken to be the peak of the same command on one short text."""
    save(work, reviews, scratch / "saved")
    large, log = scratch / "large.csv", scratch / "log"
    with large.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["text"])
        while file.tell() < 500e6:
            writer.writerows([review] for review in reviews[:1000])
    (scratch / "one.txt").write_text("I loved every minute of it.\n")
    peaks = []
    for texts in (scratch / "one.txt", large):
        with running("classify", scratch / "saved", texts, log=log) as process:
            peak, end = 0, float("inf")
            while process.poll() is None and time.monotonic() < end:
                peak = max(peak, process.memory_info().rss)
                if end == float("inf") and '"label"' in log.read_text():
                    end = time.monotonic() + seconds
                time.sleep(0.01)
        peaks.append(peak / 1e6)
    done = log.read_text().count('"label"')
    one, many = peaks
    print(
        f"  Peak {one:.0f} MB for one text, and {many - one:.0f} MB more after {done:,} of the large file's"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parts = ["long", "short", "inspect", "memory"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--rounds", type=int, default=2)
    parser.add_argument("--seconds", type=int, default=60, help="of classifying the large file")
    parser.add_argument("--model", help="a hub name, a folder or a GGUF file")
    args = parser.parse_args()
    warnings.simplefilter("ignore", CertificateWarning)

    if "inspect" in args.parts:
        print("`ssrcps inspect`, the median of 7 runs", flush=True)
        measure_inspect()
    if args.parts == ["inspect"]:
        return
    reviews, labels = load_reviews()
    base = TextClassifier(args.model or default_model(), TEMPLATE, ANSWERS)
    print(f"{torch.get_num_threads()} thread(s)")
    with tempfile.TemporaryDirectory() as scratch:
        if "long" in args.parts:
            print("The server: long texts, short prompt", flush=True)
            measure_server(long_texts(base), reviews, args.rounds, Path(scratch))
        if "short" in args.parts:
            print("The server: short texts, long prompt", flush=True)
            measure_server(short_texts(base, reviews, labels), reviews, args.rounds, Path(scratch))
        if "memory" in args.parts:
            print("`ssrcps classify` on a 500 MB file", flush=True)
            measure_memory(long_texts(base), reviews, args.seconds, Path(scratch))


if __name__ == "__main__":
    main()
