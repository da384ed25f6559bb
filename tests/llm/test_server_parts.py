"""The worker's and the supervisor's decisions, without the seconds that a real process takes to start."""

import asyncio
import multiprocessing
import socket
from dataclasses import asdict

import pytest

from lightning_ssrcps import StaleCertificateError
from lightning_ssrcps.cli import main
from lightning_ssrcps.llm.scheduling import LocalRun
from lightning_ssrcps.llm.server import supervisor as supervision
from lightning_ssrcps.llm.server import worker
from lightning_ssrcps.llm.server.messages import Answer, Beat, Cancel, Job, Ready, Refusal, Settings
from tests.llm import tiny


@pytest.fixture
def settings(saved_folder, certified):
    return Settings(saved_folder, certified.certificate.to_json(), timeout=0.05)


def answers(certified, settings, *messages):
    sent = []
    batcher = worker.Batcher(certified, settings, sent.append)
    for message in messages:
        batcher.take(message)
    while len(batcher.run):
        batcher.advance()
    return {answer.key: answer for answer in sent}


def test_refused_and_cancelled_jobs_leave_the_others_alone(certified, settings):
    texts = tiny.reviews(3)[0]
    sent = answers(certified, settings, Job(0, texts), Job(1, ["bad", "\u200b"]), Job(2, texts), Cancel(2))
    assert {key: answer.status for key, answer in sent.items()} == {0: 200, 1: 422}
    assert sent[0].results == [pytest.approx(asdict(r), abs=1e-5) for r in certified.classify(texts)]


def test_a_failing_pass_fails_only_the_job_that_causes_it(certified, settings, monkeypatch):
    probe = LocalRun.probe

    def probe_short_texts(self, readings):
        if any(len(reading.text.tokens) > 20 for reading in readings):
            raise MemoryError
        return probe(self, readings)

    monkeypatch.setattr(LocalRun, "probe", probe_short_texts)
    sent = answers(certified, settings, Job(0, ["good " * 30]), Job(1, ["good"]))
    assert (sent[0].status, sent[1].results[0]["label"]) == (500, "positive")

    monkeypatch.setattr(LocalRun, "probe", lambda *args: 1 / 0)
    with pytest.raises(ZeroDivisionError):  # a model that can do nothing ends its worker
        answers(certified, settings, Job(0, ["good"]))


@pytest.mark.parametrize("change", ["model", "certificate", "missing"])
def test_a_worker_says_why_it_cannot_serve(settings, tmp_path, monkeypatch, change):
    changes = {"certificate": "{}"} if change == "certificate" else {"model": str(tmp_path / "model")}
    if change == "model":
        tiny.save_model(tmp_path / "model", tiny.model())
    monkeypatch.setattr(worker._Line, "_beat", lambda self: None)
    monkeypatch.setattr("signal.signal", lambda *args: None)
    here, there = multiprocessing.Pipe()
    worker.work(Settings(**asdict(settings) | changes), there, there)
    assert isinstance(here.recv().error, ValueError if change == "missing" else StaleCertificateError)


@pytest.fixture
def scripts(monkeypatch):
    """Each worker that is started plays the next of these: a function of the way to send a message."""
    scripts = []

    class Scripted:
        pid = 0

        def __init__(self, settings, receive):
            self.task = asyncio.ensure_future(scripts.pop(0)(receive))

        def send(self, message):
            pass

        async def end(self):
            self.task.cancel()
            return -9

    monkeypatch.setattr(supervision, "WorkerProcess", Scripted)
    for name, seconds in {"BEAT": 0.005, "_SILENCE": 0.03, "_GRACE": 0.05, "_LONGEST_PASS": 0.1}.items():
        monkeypatch.setattr(supervision, name, seconds)
    return scripts


async def falls_silent(send):
    send(Ready())


async def hangs_in_a_pass(send):
    send(Ready())
    while True:
        send(Beat(turns=1))
        await asyncio.sleep(0)


async def dies_while_loading(send):
    send(None)


async def finds_another_model(send):
    send(Refusal(StaleCertificateError("changed")))


@pytest.mark.parametrize("script", [falls_silent, hangs_in_a_pass])
def test_a_worker_that_hangs_is_unhealthy_and_then_replaced(scripts, settings, script):
    scripts += [script, finds_another_model]

    async def watch():
        supervisor = supervision.Supervisor(settings)
        running = asyncio.create_task(supervisor.run())
        await supervisor.started.wait()
        assert supervisor.healthy
        with supervisor.submit(["good"]) as answer:
            while supervisor.healthy:
                await asyncio.sleep(0)
            assert not answer.done()  # the worker still has time to come back
            assert (await answer).status == 503
        await running

    with pytest.raises(StaleCertificateError, match="changed"):
        asyncio.run(watch())


def test_a_worker_that_was_paused_is_healthy_only_once_it_works_again(scripts, settings):
    supervisor, health = supervision.Supervisor(settings), []

    async def pauses(send):
        send(Ready())
        while supervisor.healthy:
            await asyncio.sleep(0)
        for turns in (0, 1):
            send(Beat(turns))
            health.append(supervisor.healthy)
        send(None)

    scripts += [pauses, finds_another_model]
    with pytest.raises(StaleCertificateError, match="changed"):
        asyncio.run(supervisor.run())
    assert health == [False, True]


def test_an_answer_that_comes_too_late_is_ignored(scripts, settings):
    async def answers_late(send):
        send(Ready())
        send(Answer(key=99))
        send(None)

    scripts += [answers_late, *[dies_while_loading] * 3]
    with pytest.raises(OSError, match="ended with code -9 while loading"):
        asyncio.run(supervision.Supervisor(settings).run())
    assert not scripts  # it tried three times


@pytest.mark.parametrize(
    ("script", "status", "message"),
    [(finds_another_model, 1, "stale certificate: changed"), (dies_while_loading, 2, "while loading")],
)
def test_a_failed_start_ends_the_command(scripts, saved_folder, capsys, script, status, message):
    pytest.importorskip("fastapi")
    scripts.append(script)
    assert main(["serve", str(saved_folder), "--port", "0"]) == status
    assert message in capsys.readouterr().err


def test_a_port_in_use_is_refused_before_the_model_loads(scripts, saved_folder, capsys):
    pytest.importorskip("fastapi")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert main(["serve", str(saved_folder), "--port", str(taken.getsockname()[1])]) == 2
    assert "Choose another --port" in capsys.readouterr().err
