"""Several processes give the certificate of one. Everything talks over loopback."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from lightning_ssrcps import StaleCertificateError, load_certificate
from tests.tasks.cases import CASES

JOB = ["-m", "tests.training.distributed_job"]
LOADERS = ["uneven", "one batch", "subset sampler", "stream", "sharded stream", "empty rank", "early exit"]


def launch(folder, *commands):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    env = os.environ | {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "OMP_NUM_THREADS": "1"}
    env["GLOO_SOCKET_IFNAME"] = "lo" if sys.platform == "linux" else "lo0"
    jobs = [
        subprocess.Popen(
            [sys.executable, *(word.format(port=port) for word in command), folder],
            env=env,
            cwd=Path(__file__).parents[2],
        )
        for command in commands
    ]
    try:
        assert [job.wait(timeout=300) for job in jobs] == [0] * len(jobs)
    finally:
        for job in jobs:
            job.kill()
    return [json.loads(path.read_text()) for path in sorted(folder.glob("rank*.json"))]


def test_ddp(tmp_path):
    """One launch serves many scenarios, since starting processes is most of the cost."""
    ranks = launch(tmp_path, [*JOB, "ddp"])
    assert len(ranks) == 2
    for results in ranks:
        for name in [*LOADERS, *CASES, "units", "no trainer", "fit", "inference mode"]:
            assert results[name]["found"] == results[name]["expected"], name
        assert results["trained units"] == ["training_data"]
        assert "reweights" in results["weighted"]
        assert "repeats" in results["reshuffled"]
    rows = [results["uneven"]["rows"] for results in ranks]
    assert sum(rows) == 504
    assert min(rows) > 200
    assert ranks[1]["one batch"]["rows"] == 0
    assert ranks[0]["metrics"] == ranks[1]["metrics"]
    assert 0.8 < ranks[1]["metrics"][0] < 1

    assert any("Rank 1 failed with OSError: disk gone" in message for message in ranks[0]["failure"])
    with pytest.raises(StaleCertificateError):
        load_certificate(tmp_path / "failure" / "epoch=1.ckpt")
    assert load_certificate(tmp_path / "failure" / "epoch=2.ckpt").certified


def test_spawn_returns_the_certificate_to_the_main_process(tmp_path):
    (main,) = launch(tmp_path, [*JOB, "spawn"])
    assert main["fit"]["found"] == main["fit"]["expected"]


def test_two_nodes(tmp_path):
    torchrun = [
        "-m",
        "torch.distributed.run",
        "--nnodes=2",
        "--master-addr=127.0.0.1",
        "--master-port={port}",
    ]
    nodes = launch(tmp_path, *([*torchrun, f"--node-rank={rank}", *JOB, "nodes"] for rank in range(2)))
    assert [node["fit"]["found"] for node in nodes] == [nodes[0]["fit"]["expected"]] * 2
