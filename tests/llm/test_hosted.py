"""A hosted model, played by a server on loopback. No test here leaves this machine."""

import asyncio
import json
import logging
import threading
import traceback
from contextlib import contextmanager
from types import SimpleNamespace

import pytest
import torch

from lightning_ssrcps import CertificateWarning, Monitor, StaleCertificateError
from lightning_ssrcps.llm import CertifiedClassifier, HostedClassifier, Student, calibrate
from lightning_ssrcps.llm.prompts.answers import AnswerReader
from lightning_ssrcps.llm.server.messages import Answer, Audits, Job, Settings
from lightning_ssrcps.llm.server.worker import Batcher
from tests.cli.running import run
from tests.llm import mock_server, tiny
from tests.llm.mock_server import ANSWERS, KEY, MODEL, TEMPLATE, completion, error, mood, usual_reply

pytest.importorskip("openai")

TEXTS = [text + " forbidden" * (i % 50 == 7) for i, text in enumerate(tiny.reviews(300, longest=20)[0])]
NEW = tiny.reviews(100, seed=1, longest=20)[0]
CLEAR, HARD = "good good good good good film", "so very so plot is the"


@pytest.fixture(scope="module")
def host():
    with mock_server.running() as server:
        yield server


@pytest.fixture(autouse=True)
def server(host, monkeypatch):
    monkeypatch.setenv("OPENAI_API_KEY", KEY)
    monkeypatch.delenv("OPENAI_BASE_URL", raising=False)
    monkeypatch.setattr("lightning_ssrcps.llm.hosted.connection.OPENAI", f"{host.url}/never")
    host.reply, host.requests, host.texts = usual_reply, [], []
    return host


def hosted(server, model=MODEL, **options):
    return HostedClassifier(model, TEMPLATE, ANSWERS, server.url, **options)


@pytest.fixture(scope="module")
def folder(host, tmp_path_factory):
    """Calibrated from the command line, in a run that is cut short by an outage and then repeated."""
    folder = tmp_path_factory.mktemp("hosted")
    (folder / "texts.txt").write_text("\n".join(TEXTS))
    command = ["calibrate", MODEL, "--base-url", host.url, "--template", TEMPLATE, "--net", "--alpha", 0.05]
    command += [*(f"--answer={name}={name}" for name in ANSWERS), "--unlabeled", folder / "texts.txt"]
    command += ["--out", folder / "saved"]
    paid = []

    def until_the_money_runs_out(text):
        if len(paid) >= limit:
            return error(400, "Your credit balance is too low")
        paid.append(text)
        return usual_reply(text)

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("OPENAI_API_KEY", KEY)
        host.reply, limit = until_the_money_runs_out, 100
        assert (run(*command, "--dry-run"), paid) == (0, [])
        assert run(*command) == 2
        for thread in threading.enumerate():  # those that were under way
            if thread.name.startswith("ssrcps-hosted"):
                thread.join(0.02)
        limit = 1000
        assert run(*command) == 0
    assert sorted(paid) == sorted(TEXTS)
    return folder / "saved", command


def test_the_command_line_says_what_it_will_spend_and_what_it_gains(folder, server, tmp_path, capsys):
    saved, command = folder
    assert run(*command[:-1], tmp_path / "other", "--dry-run") == 0
    assert f"This will make 300 calls to the model at {server.url}" in capsys.readouterr().out
    assert run(*command) == 0
    out, err = capsys.readouterr()
    assert ("This will make 0 calls" in err, "gave no answer to" in err, server.texts) == (True, True, [])
    for words in (
        "Certified",
        "can change unseen",
        "Sent on to the model",
        "Expected speed-up",
        "for itself",
    ):
        assert words in out
    assert run("inspect", saved) == 0
    assert not any(KEY.encode() in file.read_bytes() for file in saved.rglob("*.*"))

    (tmp_path / "new.txt").write_text("\n".join([CLEAR, HARD, f"{HARD} puzzling", f"{HARD} forbidden", HARD]))
    for name in ("a.csv", "b.jsonl"):
        assert (
            run("classify", saved, tmp_path / "new.txt", "--base-url", server.url, "--out", tmp_path / name)
            == 0
        )
        assert "the model gave no answer: 2, the first at line 3" in capsys.readouterr().err
    assert (tmp_path / "a.csv").read_text().splitlines()[0].endswith('"truncated","answered_by","error"')
    records = list(map(json.loads, (tmp_path / "b.jsonl").read_text().splitlines()))
    assert [record["label"] for record in records] == ["positive", "positive", None, None, "positive"]
    assert [record["answered_by"] for record in records] == ["student", *["model"] * 4]
    assert [record["error"] for record in records[2:4]] == [
        "The reply does not name one class.",
        "The model refused to answer.",
    ]
    assert len(server.texts) == len(set(server.texts)) == 3


@pytest.mark.filterwarnings("ignore::lightning_ssrcps.CertificateWarning")
def test_no_answer_counts_against_the_student(server):
    """The refusals are unrelated to the words, so the student cannot avoid them."""
    server.reply = lambda text: completion("Hm.") if len(text) % 4 == 0 else usual_reply(text)
    student = Student().fit(NEW, list(map(mood, NEW)))
    certified = calibrate(hosted(server), TEXTS[:200], student=student, marginal=True, progress=False)
    assert certified.certificate.n_unlabeled == 200
    assert (
        certified.gains.share_unanswered
        == sum(len(t) % 4 == 0 or "forbidden" in t for t in TEXTS[:200]) / 200
    )
    assert certified.gains.share_sent_on > 0.6  # or over a tenth of all texts would differ
    assert [caveat.code for caveat in certified.certificate.caveats] == ["unbound"]


def test_a_folder_cannot_choose_the_server(folder, server, tmp_path, monkeypatch):
    with pytest.raises(ValueError, match="A folder cannot choose where your key"):
        CertifiedClassifier.load(folder[0])
    with mock_server.running() as own:
        monkeypatch.setenv("OPENAI_BASE_URL", own.url.replace("//", "//me:secret@") + "/")
        with pytest.warns(CertificateWarning, match=f"now asks {own.url}\\."):
            CertifiedClassifier.load(folder[0])
        monkeypatch.setenv("OPENAI_BASE_URL", own.url)
        with pytest.warns(CertificateWarning):
            CertifiedClassifier.load(folder[0], outputs=None).classify([HARD])
        assert (own.texts, server.texts) == ([HARD], [])
    with pytest.raises(StaleCertificateError):
        CertifiedClassifier.load(folder[0], "mock-2", base_url=server.url)


def serve(certified, share, *jobs):
    sent = []
    batcher = Batcher(certified, Settings(None, "", audit_share=share), sent.append)
    for key, texts in enumerate(jobs):
        batcher.take(Job(key, texts))
    while len(batcher.run):
        batcher.advance()
    return [m for m in sent if isinstance(m, Answer)], [m for m in sent if isinstance(m, Audits)]


def test_audits_catch_a_model_that_has_changed_although_its_answers_are_saved(folder, server):
    certified = CertifiedClassifier.load(folder[0], base_url=server.url, outputs=None)
    monitor, alarms = Monitor(certified.certificate), []
    for server.reply in (usual_reply, lambda text: completion(ANSWERS[1 - mood(text)])):
        for audits in serve(certified, 1, NEW[:40])[1]:
            monitor.update(torch.tensor(audits.logits))
        alarms.append(monitor.alarm)
    assert (alarms, monitor.examples) == ([False, True], 80)


def test_an_outage_fails_only_the_texts_that_need_the_model(folder, server):
    certified = CertifiedClassifier.load(folder[0], base_url=server.url, outputs=None, retries=0)
    server.reply = lambda text: error(503, "Overloaded")
    answers, audits = serve(certified, 1, [HARD, CLEAR], [CLEAR])
    assert [answer.key for answer in answers] == [1, 0]  # the student's answer waits for nobody
    assert [result["label"] for result in answers[1].results] == [None, "positive"]
    assert "503" in answers[1].results[0]["error"]
    assert (sum(audit.failed for audit in audits), any(audit.logits for audit in audits)) == (3, False)
    with pytest.raises(ConnectionError, match="Overloaded"):
        certified.classify([HARD])

    server.reply = lambda text: error(500, "Oops") if text == HARD else usual_reply(text)
    assert "Oops" in certified.classify([HARD])[0].error
    with pytest.raises(ConnectionError, match="The text was 'so very"):  # calibration never counts a mishap
        certified.classifier([HARD])
    server.reply = usual_reply
    assert certified.classify([HARD])[0].label == "positive"


def test_the_server_fails_a_text_without_an_answer_alone(folder, server):
    from fastapi.testclient import TestClient

    from lightning_ssrcps.llm.server.app import build_app
    from lightning_ssrcps.llm.server.queries import Limits

    certified, refused = CertifiedClassifier.load(folder[0], base_url=server.url), f"{HARD} forbidden"

    @contextmanager
    def submit(texts):
        answer = asyncio.get_running_loop().create_future()
        answer.set_result(serve(certified, 0, texts)[0][0])
        yield answer

    state = {"healthy": True, "restarts": 0, "waiting": {}, "auditor": None}
    supervisor = SimpleNamespace(settings=Settings(None, ""), submit=submit, **state)
    client = TestClient(build_app(supervisor, Limits(1000, 100, 4), None))
    results = client.post("/predict", json={"texts": [CLEAR, refused, HARD]}).json()["results"]
    assert [result["label"] for result in results] == ["positive", None, "positive"]
    alone = client.post("/predict", json={"text": refused})
    assert (alone.status_code, alone.json()) == (502, {"detail": "The model refused to answer."})
    metrics = client.get("/metrics").text
    assert 'ssrcps_texts_answered_total{by="student"} 1' in metrics
    assert "ssrcps_texts_failed_total 2" in metrics


def test_rate_limits_timeouts_and_lost_connections_are_retried(server, monkeypatch):
    monkeypatch.setattr("openai._base_client.BaseClient._calculate_retry_timeout", lambda *args, **more: 0)
    over = threading.Event()
    faults = [None, error(429, "Slow down"), "hang", error(429, "Slow down"), error(500, "Oops")]

    def reply(text):
        fault = faults.pop(0) if faults else usual_reply(text)
        return over.wait(60) and None if fault == "hang" else fault

    server.reply = reply
    logits = hosted(server, timeout=1)([CLEAR])
    over.set()
    assert (logits.argmax(-1).tolist(), len(server.texts)) == ([[1]], 6)


def test_requests_run_side_by_side_up_to_the_limit(server):
    together, inside, most = threading.Barrier(3, timeout=30), [], []

    def reply(text):
        inside.append(text)
        most.append(len(inside))
        if len(most) > 1:  # the first goes alone
            together.wait()
        inside.remove(text)
        return usual_reply(text)

    server.reply = reply
    classifier = hosted(server, concurrency=3, options={"temperature": None, "seed": 1})
    assert classifier(NEW[:10] + NEW[:10]).argmax(-1)[:, 0].tolist() == list(map(mood, NEW[:10] * 2))
    assert (most[0], max(most), classifier.calls) == (1, 3, 10)
    assert set(server.requests[0]) == {"model", "messages", "max_completion_tokens", "seed"}


@pytest.mark.parametrize(
    ("key", "model", "reply", "message", "requests"),
    [
        ("sk-wrong-key", MODEL, usual_reply, "401.*Incorrect API key.*OPENAI_API_KEY", 1),
        (KEY, "mock-0", usual_reply, "404.*mock-0 does not exist", 1),
        (KEY, MODEL, lambda text: error(400, "Unsupported: temperature"), "temperature.*options=", 2),
        (KEY, MODEL, lambda text: (200, {"hello": 1}), "no chat completion", 2),
        (
            KEY,
            MODEL,
            lambda text: completion("Well, let me", "length"),
            "first 20.*max_completion_tokens",
            20,
        ),
    ],
)
def test_a_wrong_setup_fails_at_once(server, monkeypatch, caplog, key, model, reply, message, requests):
    monkeypatch.setenv("OPENAI_API_KEY", key)
    caplog.set_level(logging.DEBUG)
    server.reply = reply
    with pytest.raises((ConnectionError, ValueError), match=message) as caught:
        calibrate(hosted(server, model, concurrency=1), TEXTS, student=Student(), progress=False)
    assert len(server.texts) == requests
    assert key not in "".join(traceback.format_exception(caught.value)) + caplog.text


@pytest.mark.parametrize(
    "reply",
    [
        error(400, "Too long", "context_length_exceeded"),
        error(400, "We object to this text"),
        completion(None, "content_filter"),
        completion(""),
    ],
)
def test_a_text_that_the_server_rejects_is_no_answer_and_is_sent_once(server, reply):
    server.reply = lambda text: reply if text == HARD else usual_reply(text)
    classifier = hosted(server)
    for _ in range(2):
        assert classifier([HARD, CLEAR]).argmax(-1).tolist() == [[2], [1]]
    assert server.texts.count(HARD) == 1


@pytest.mark.parametrize(
    ("answers", "replies"),
    [
        (
            ["negative", "positive", "very positive"],
            {
                " **Positive**.\n\nIt has no negative remark.": 1,
                "Sure! The sentiment is: NEGATIVE": 0,
                '{"label": "very_positive"}': 2,
                "<think>Negative? No.</think>positive": 1,
                "This is a positive review.": 1,
                "<think>It is negative": None,
                "It is not positive.": None,
                "I can't say whether it is positive.": None,
                "Positive or negative": None,
                "Positive?": None,
                "Stay positive!": None,
                "nicht positive": None,
                "Positively dull": None,
            },
        ),
        (["A", "B"], {"(b)": 1, "A. Because": 0, "A good question": None}),
        (["yes", "no"], {"No, it isn't.": 1, "No idea": None}),
        (["1", "5", "-1"], {"-1": 2, "5.": 1, "1.5": None, "15": None}),
        (["积极", "Sci/Tech"], {"积极。": 0, "不积极": None, "sci/tech": 1}),
    ],
)
def test_a_reply_is_read_leniently_and_never_guessed(answers, replies):
    read = AnswerReader(dict(zip(answers, answers, strict=True)))
    assert {reply: read(reply) for reply in replies} == replies


def test_what_cannot_work_is_refused_before_any_request(server, monkeypatch):
    for call, message in [
        (lambda: calibrate(hosted(server), TEXTS), "Pass student=Student"),
        (lambda: calibrate(hosted(server), TEXTS, student=Student(), bias_texts=50), "no logits"),
        (lambda: HostedClassifier(MODEL, "No slot", ANSWERS, server.url), "exactly once"),
        (lambda: HostedClassifier(MODEL, TEMPLATE, ["Yes", "yes"], server.url), "more than case"),
        (lambda: HostedClassifier(MODEL, TEMPLATE, ANSWERS, "localhost:8000"), "must be like"),
        (lambda: hosted(server, options={"model": "other"}), "cannot set 'model'"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    monkeypatch.setattr("lightning_ssrcps.llm.hosted.connection.OPENAI", server.url)
    monkeypatch.delenv("OPENAI_API_KEY")
    with pytest.raises(ConnectionError, match="Put your key in OPENAI_API_KEY"):
        HostedClassifier(MODEL, TEMPLATE, ANSWERS)([CLEAR])
    assert server.texts == []
