"""Runs that texts join and leave, and how much work they do."""

from itertools import count, islice
from math import inf

import pytest
import torch

from lightning_ssrcps import StaleCertificateError
from lightning_ssrcps.llm.readers import packing
from tests.llm import tiny

TEXTS = tiny.reviews(150, seed=3, shortest=1, longest=60)[0]
LONG_PROMPT = "the plot is so very fine " * 12 + tiny.TEMPLATE


def decisions(results):
    return [(result.label, result.step) for result in results]


def finish(run):
    results = {}
    while len(run):
        results.update(run.advance())
    return results


def test_the_prompt_is_read_once_and_passes_are_full_with_no_padding(certified):
    classifier = tiny.classifier(template=LONG_PROMPT)
    served = tiny.with_threshold(certified, classifier, (0.6, 0.6, 0.6, inf))
    passes, prompt = tiny.count_tokens(classifier), classifier.prompt
    results = served.classify(TEXTS)
    assert len({result.step for result in results}) == 4
    needed = sum(result.tokens_read + (result.step + 1) * len(prompt.suffix) for result in results)
    assert (passes[0], sum(passes[1:])) == (len(prompt.prefix), needed)
    budget = classifier.new_reader().budget
    assert len(passes) > 6
    assert all(budget <= tokens < budget + 20 for tokens in passes[1:-4])  # the last texts have four steps

    passes.clear()
    assert decisions(served.classify_iter(TEXTS)) == decisions(results)
    assert sum(passes) == needed


def test_the_texts_being_read_fit_in_the_memory_for_them(certified, monkeypatch):
    monkeypatch.setattr(packing, "_capacity", lambda model, on_cpu: 100)
    classifier = tiny.classifier()
    served = tiny.with_threshold(certified, classifier, (1.0, 1.0, 1.0, inf))
    passes = tiny.count_tokens(classifier)
    served.classify(["good bad " * 20] * 6)
    assert passes[1:] == [3 * (10 + len(classifier.prompt.suffix))] * 8


def test_an_endless_iterable_is_taken_only_as_needed(certified):
    numbers = count()
    results = certified.classify_iter(TEXTS[i % len(TEXTS)] for i in numbers)
    assert decisions(islice(results, 20)) == decisions(certified.classify(TEXTS[:20]))
    assert next(numbers) < 300


@pytest.mark.parametrize(
    ("bad", "message"), [(lambda: " ", r"texts\[9\] is empty"), (lambda: int("x"), "literal")]
)
def test_results_before_an_error_are_not_lost(certified, bad, message):
    results = certified.classify_iter(bad() if i == 9 else text for i, text in enumerate(TEXTS))
    assert decisions(islice(results, 9)) == decisions(certified.classify(TEXTS[:9]))
    with pytest.raises(ValueError, match=message):
        next(results)


@pytest.mark.parametrize("batch_size", [2, None])
def test_texts_join_and_leave_between_passes(certified, batch_size):
    run, results, dropped = certified.start(batch_size), {}, range(0, 30, 5)
    for i, text in enumerate(TEXTS[:30]):
        run.add(i, text)
        if i in dropped:
            run.drop(i)
        results.update(run.advance())
    results |= finish(run)
    kept = [i for i in range(30) if i not in dropped]
    assert sorted(results) == kept
    assert decisions(results[i] for i in kept) == decisions(certified.classify([TEXTS[i] for i in kept]))
    assert run.advance() == []


def test_an_audit_reads_every_step_and_changes_no_answer(certified):
    run, results = certified.start(), {}
    for i, text in enumerate(TEXTS[:40]):
        run.add(i, text, audit=i % 2 == 0)
    while len(run):
        for key, result in run.advance():
            results[key] = result
            run.drop(key)
    assert [results[i] for i in range(40)] == list(certified.classify_iter(TEXTS[:40]))
    audited = dict(run.audited())
    assert sorted(audited) == list(range(0, 40, 2))
    for i, logits in audited.items():
        torch.testing.assert_close(logits, certified.classifier([TEXTS[i]])[0], atol=1e-4, rtol=1e-4)
    assert run.audited() == []


def test_weights_that_change_during_a_run_are_stale(certified):
    classifier = tiny.classifier()
    run = tiny.with_threshold(certified, classifier, (1.0, inf)).start()
    run.add(0, "good bad " * 9)
    assert run.advance() == []
    with torch.no_grad():
        classifier.model.model.norm.weight.add_(1)
    with pytest.raises(StaleCertificateError):
        run.advance()
