"""Audits change no answer, and tell the monitor when the certificate stops holding."""

from dataclasses import replace

import pytest
import torch

from lightning_ssrcps import CertificateWarning
from lightning_ssrcps.llm.server.auditing import Auditor
from lightning_ssrcps.llm.server.messages import Answer, Audits, Cancel, Job, Settings
from lightning_ssrcps.llm.server.worker import Batcher
from tests.llm import tiny

TEXTS = tiny.reviews(200, seed=5)[0]
TWISTS = ["good " * 10 + "bad " * 30] * 30  # their start misleads


def serve(certified, share, *messages):
    sent = []
    batcher = Batcher(certified, Settings(None, "", audit_share=share), sent.append)
    batcher.chance.seed(0)
    for message in messages:
        batcher.take(message)
    while len(batcher.run):
        batcher.advance()
    return [m for m in sent if isinstance(m, Answer)], [m for m in sent if isinstance(m, Audits)]


def test_a_share_is_audited_and_the_answers_stay(certified):
    (plain,), none = serve(certified, 0, Job(0, TEXTS))
    (audited,), audits = serve(certified, 0.25, Job(0, TEXTS))
    assert audited.results == [pytest.approx(result, abs=1e-5) for result in plain.results]
    assert none == []
    assert 30 < sum(len(audit.logits) for audit in audits) < 70  # 50, with a standard deviation of 6


def test_audits_keep_the_order_of_arrival_and_outlast_their_request(certified):
    answers, audits = serve(certified, 1, Job(0, TEXTS[:20]), Job(1, TEXTS[20:40]), Cancel(0))
    assert [answer.key for answer in answers] == [1]
    assert len({result["step"] for result in answers[0].results}) > 1
    logits = torch.tensor([rows for audit in audits for rows in audit.logits])
    torch.testing.assert_close(logits, certified.classifier(TEXTS[:40]), atol=1e-4, rtol=0)


def test_misleading_texts_raise_an_alarm_that_survives_a_restart(certified, tmp_path):
    def restart_and_audit(texts):
        auditor = Auditor(certified.certificate, 0.05, tmp_path / "state.json")
        for audits in serve(certified, 1, Job(0, texts))[1]:
            auditor.add(audits)
        auditor.close()
        return auditor.monitor.alarm, auditor.monitor.examples

    assert restart_and_audit(TEXTS) == (False, 200)
    assert restart_and_audit(TWISTS) == (True, 230)
    assert restart_and_audit(TEXTS[:5]) == (True, 235)
    with pytest.raises(ValueError, match="another certificate"):
        Auditor(replace(certified.certificate, alpha=0.2), 0.05, tmp_path / "state.json")


def test_what_would_fail_later_is_said_at_the_start(certified, tmp_path):
    with pytest.raises(OSError, match="cannot be written"):
        Auditor(certified.certificate, 0.05, tmp_path / "missing" / "state.json")
    with pytest.warns(CertificateWarning, match="cannot raise an alarm"):
        Auditor(replace(certified.certificate, n_labeled=50, disagreement=None), 0.05, None)
