import pandas as pd
import pytest
import torch

from lightning_ssrcps import CertificateWarning, EarlyExit, certify
from lightning_ssrcps.llm import calibrate
from lightning_ssrcps.llm.models.identity import text_digest
from tests.llm import tiny

TEXTS, LABELS = tiny.reviews(300)
QUICK = {"alpha": 0.2, "batch_size": 50, "progress": False}


def count_rows(classifier, stop_after=None):
    """Record how many texts each pass reads, and press Ctrl-C after some passes."""
    sizes, reader = [], classifier.new_reader()
    read = reader.read

    def counted(questions):
        if len(sizes) == stop_after:
            raise KeyboardInterrupt
        sizes.append(len(questions))
        return read(questions)

    reader.read, classifier.new_reader = counted, lambda: reader
    return sizes


def test_the_gap_on_new_texts_is_within_alpha_and_tokens_are_saved(certified):
    texts, labels = tiny.reviews(1000, seed=1)
    results, labels = certified.classify(texts, batch_size=250), torch.tensor(labels)
    full = certified.classifier(texts)[:, -1].argmax(-1)
    lost = (full == labels) & (torch.tensor([result.index for result in results]) != labels)
    steps = torch.tensor([result.step for result in results])
    assert max(lost[steps <= step].float().mean() for step in steps.unique()) <= 0.1
    assert sum(r.tokens_read for r in results) < 0.8 * sum(r.tokens_total for r in results)


def test_texts_that_fit_the_bias_do_not_certify():
    classifier = tiny.classifier()
    names = [classifier.classes[label] for label in LABELS[:50]]
    result = calibrate(classifier, TEXTS[50:], TEXTS[:50], names, bias_texts=40, **QUICK)

    fitted = [text for text in TEXTS if text_digest(text) in result.classifier.bias_texts]
    rest = [text for text in TEXTS[50:] if text not in fitted]
    expected = classifier.debiased(fitted)
    certificate = certify(EarlyExit(), expected(TEXTS[:50]), LABELS[:50], expected(rest), alpha=0.2)
    assert (len(fitted), result.certificate.n_labeled, result.certificate.n_unlabeled) == (40, 50, 210)
    torch.testing.assert_close(result.classifier.bias, expected.bias)
    assert result.certificate.threshold == pytest.approx(certificate.threshold, abs=1e-5)
    assert not classifier.bias.any(), "the caller's classifier may be serving another certificate"
    with pytest.raises(ValueError, match="The bias was fitted on the text"):
        calibrate(result.classifier, TEXTS, **QUICK)


def test_an_interrupted_run_resumes_and_another_alpha_reads_nothing(tmp_path):
    first, second = tiny.classifier(), tiny.classifier()
    finished = count_rows(first, stop_after=2)
    with pytest.raises(KeyboardInterrupt):
        calibrate(first, TEXTS, outputs=tmp_path, **QUICK)

    sizes = count_rows(second)
    resumed = calibrate(second, TEXTS, outputs=tmp_path, **QUICK)
    assert 0 < sum(sizes) == len(TEXTS) - sum(finished) < len(TEXTS)
    sizes.clear()
    assert resumed.certificate == calibrate(tiny.classifier(), TEXTS, **QUICK).certificate
    other = calibrate(second, TEXTS, outputs=tmp_path, bias_texts=30, **QUICK | {"alpha": 0.3})
    assert (sizes, other.certificate.alpha) == ([], 0.3)


@pytest.mark.filterwarnings("ignore:Could not certify", "ignore:.*nearly one answer")
def test_saved_outputs_serve_only_the_rule_that_made_them(tmp_path):
    calibrate(tiny.classifier(), TEXTS[:20], outputs=tmp_path, **QUICK)
    for other in (
        tiny.classifier(tiny.model()),
        tiny.classifier(steps=3),
        tiny.classifier(template="{text} is"),
    ):
        sizes = count_rows(other)
        calibrate(other, TEXTS[:20], outputs=tmp_path, **QUICK)
        assert sum(sizes) == 20


def test_damaged_outputs_are_computed_again(tmp_path):
    expected = calibrate(tiny.classifier(), TEXTS, outputs=tmp_path, **QUICK).certificate
    for file in tmp_path.glob("*/*"):
        file.write_bytes(file.read_bytes()[:-5])
    with pytest.warns(UserWarning, match="is damaged"):
        assert calibrate(tiny.classifier(), TEXTS, outputs=tmp_path, **QUICK).certificate == expected


@pytest.mark.parametrize(("keep", "counts"), [(False, (20, 280)), (True, (21, 295))])
def test_repeats_and_overlap_are_reported(keep, counts):
    unlabeled = TEXTS[15:] + [f" {text}\n" for text in TEXTS[-10:]]
    labeled, labels = [*TEXTS[:20], TEXTS[0]], [*LABELS[:20], 1 - LABELS[0]]
    with pytest.warns(
        CertificateWarning, match="16 of the 316 texts repeat.* 5 are in both.* In 1, the label"
    ):
        result = calibrate(tiny.classifier(), unlabeled, labeled, labels, keep_repeats=keep, **QUICK)
    assert (result.certificate.n_labeled, result.certificate.n_unlabeled) == counts
    assert "texts repeat" in result.certificate.caveats[-1]


def test_only_a_few_repeats_are_dropped_without_asking():
    with pytest.warns(CertificateWarning, match="used once"):
        result = calibrate(tiny.classifier(), TEXTS + TEXTS[-2:], TEXTS[:50], LABELS[:50], **QUICK)
    assert result.certificate.n_labeled + result.certificate.n_unlabeled == len(TEXTS)
    with pytest.raises(ValueError, match=r"keep_repeats=True.*keep_repeats=False"):
        calibrate(tiny.classifier(), TEXTS + TEXTS[:1] * 30, **QUICK)


def test_too_few_texts_certify_nothing_and_everything_is_read():
    with pytest.warns(CertificateWarning, match="Could not certify"):
        result = calibrate(tiny.classifier(), TEXTS[:5], progress=False)
    assert not result.certificate.certified
    assert all(r.tokens_read == r.tokens_total for r in result.classify(TEXTS[:20]))


def test_half_precision_is_a_caveat():
    with pytest.warns(CertificateWarning, match="half precision"):
        result = calibrate(tiny.classifier(tiny.sentiment_model().bfloat16()), TEXTS[:100], **QUICK)
    assert result.certificate.precision == "bf16-true"
    assert "half precision" in result.certificate.caveats[-1]


def test_logits_that_overflow_are_refused_and_not_saved(tmp_path):
    classifier = tiny.classifier()
    classifier.model.lm_head.weight.data.fill_(torch.nan)
    with pytest.raises(ValueError, match="NaN or infinite"):
        calibrate(classifier, TEXTS, outputs=tmp_path, **QUICK)
    assert not list(tmp_path.glob("*/*"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": 10}, "alpha"),
        ({"delta": 0}, "delta"),
        ({"method": "best"}, "best"),
        ({"method": "binary"}, "needs labeled texts"),
        ({"labeled": ["a"]}, "1 labeled texts and 0 labels"),
        ({"labeled": ["a"], "labels": ["neutral"]}, "'neutral' is not one of"),
        ({"labeled": [""], "labels": [0]}, r"labeled\[0\] is empty"),
        ({"bias_texts": 5}, "at least 20"),
        ({"bias_texts": 30}, "no texts left"),
        ({"class_shares": [0.5, 0.5]}, "Set bias_texts"),
        ({"class_shares": [5, 5], "bias_texts": 20}, "sum to 1"),
        ({"batch_size": 0}, "batch_size"),
    ],
)
def test_bad_options_are_refused_before_the_model_runs(options, message):
    classifier = tiny.classifier()
    sizes = count_rows(classifier)
    with pytest.raises(ValueError, match=message):
        calibrate(classifier, TEXTS[:30], **QUICK | options)
    assert not sizes


def test_labels_go_by_their_keys():
    def certificate(texts, labels):
        return calibrate(tiny.classifier(), (), texts, labels, marginal=True, **QUICK).certificate

    frame = pd.DataFrame({"text": TEXTS[:60], "label": LABELS[:60]}, index=range(100, 160))
    expected, by_text = certificate(TEXTS[:60], LABELS[:60]), frame.set_index("text").label.sort_values()
    for labels in (frame.label.sort_values(), by_text, by_text.to_dict()):
        assert certificate(frame.text, labels) == expected
    assert certificate(TEXTS[:60], frame.label) == expected
    with pytest.raises(ValueError, match="either order"):
        certificate(TEXTS[:60], pd.Series(LABELS[:60]).sort_values())
    with pytest.raises(TypeError, match="column of texts"):
        calibrate(tiny.classifier(), frame)


def test_a_labelers_answers_go_by_their_texts():
    def certificate(labeler):
        options = {"marginal": True, "loss": "net", "budget": 30, "labeler": labeler, "alpha": 0.05}
        return calibrate(tiny.classifier(), TEXTS, **QUICK | options).certificate

    truth = pd.Series(LABELS, index=TEXTS)
    expected = certificate(lambda texts: truth[texts].tolist())
    assert expected.n_labeled > 10
    assert certificate(lambda texts: truth[texts].sort_values()) == expected
    with pytest.raises(ValueError, match="does not name the texts"):
        certificate(lambda texts: pd.Series(LABELS)[truth.index.isin(texts)])
