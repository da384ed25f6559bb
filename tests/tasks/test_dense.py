"""DenseSets, and MultiLabel's masks."""

import math
from pathlib import Path

import numpy as np
import pytest
import torch

from lightning_ssrcps import (
    Certificate,
    CertificateWarning,
    DenseSets,
    EarlyExit,
    Joint,
    MultiLabel,
    PerGroup,
    PredictionSets,
    certify,
)
from lightning_ssrcps.calibration import calibrate
from lightning_ssrcps.calibration.finding import make_goal
from lightning_ssrcps.calibration.summaries import summarize
from lightning_ssrcps.evidence import Table
from lightning_ssrcps.metrics import Coverage, SetSize
from lightning_ssrcps.tasks.default_task import infer_task
from tests.support import classifier, quietly, too_many
from tests.tasks.scenes import dense_risk, lesions, mean_share, scenes, true_risks

LOGITS, MASKS = scenes(4000)


def test_the_example_is_the_unit_however_alike_its_positions_are(trials):
    count = trials(40)
    risks = true_risks(DenseSets(), LOGITS, MASKS, dense_risk, 64, 600, count)
    assert not too_many(np.sum(risks > 0.1), count, 0.1)
    assert np.median(risks) > 0.055

    # The same check catches positions that are taken for examples.
    violations = 0
    for rows in np.random.default_rng(0).integers(4000, size=(30, 64)):
        counted = MASKS[rows] >= 0
        flat = certify(PredictionSets(), np.moveaxis(LOGITS[rows], 1, 3)[counted], MASKS[rows][counted])
        violations += (
            dense_risk(DenseSets().predict(torch.as_tensor(LOGITS), 1 - flat.threshold), MASKS) > 0.1
        )
    assert too_many(violations, 30, 0.1)


@pytest.mark.parametrize("sharpness", [0.01, 1, 1000])
def test_the_rule_is_tight_at_any_sharpness(sharpness):
    certificate = certify(DenseSets(), sharpness * LOGITS, MASKS)
    assert 0.09 < dense_risk(certificate.predict(sharpness * LOGITS), MASKS) < 0.1


def test_one_position_gives_the_sets_of_prediction_sets():
    logits = torch.as_tensor(classifier(500)[0])
    for threshold in (0.01, 0.3, 0.9):
        dense = DenseSets().predict(logits[..., None], threshold)
        assert torch.equal(dense[..., 0], PredictionSets().predict(logits, 1 - threshold))


@pytest.mark.parametrize("task", [DenseSets(), MultiLabel("fnr"), MultiLabel("fdr")])
def test_a_large_mask_is_summarized_with_slightly_too_many_errors_and_never_too_few(task):
    logits, labels = scenes(6, side=128) if isinstance(task, DenseSets) else lesions(6, 0, side=128)
    logits, labels = torch.as_tensor(logits), torch.as_tensor(labels)
    table = task.reduce(logits, labels)
    assert table["score"].shape[1] < 400
    for threshold in (0.02, 0.1, 0.5, 0.9):
        served, summarized = task.example_losses(logits, labels, threshold)[:, 0], task.loss(table, threshold)
        assert (served - 1e-9 <= summarized).all()
        assert (summarized <= 1.045 * served + 1e-9).all()


@pytest.mark.parametrize(
    "held",
    [
        lambda z, y: (DenseSets(-1), np.moveaxis(z, 1, 3), y),
        lambda z, y: (DenseSets(2), np.moveaxis(z, 1, 3).reshape(-1, 36, 4), y.reshape(-1, 36)),
        lambda z, y: (DenseSets(), z.reshape(-1, 4, 2, 3, 6), y.reshape(-1, 2, 3, 6)),
        lambda z, y: (DenseSets(), z, y[:, None]),
        lambda z, y: (DenseSets(), z, np.where(y < 0, np.nan, y)),
        lambda z, y: (DenseSets(ignore_index=255), z, np.where(y < 0, 255, y).astype(np.uint8)),
        lambda z, y: (DenseSets(ignore_index=[7, 65535]), z, np.where(y < 0, 65535, y).astype(np.uint16)),
    ],
)
def test_any_layout_gives_the_same_rule(held):
    task, logits, labels = held(LOGITS[:200], MASKS[:200])
    certificate = Certificate.from_json(certify(task, logits, labels).to_json())
    assert certificate.threshold == pytest.approx(
        certify(DenseSets(), LOGITS[:200], MASKS[:200]).threshold, rel=1e-4
    )
    assert certificate.predict(logits).shape == logits.shape
    assert certificate.task == task


def test_half_precision_logits_are_served_as_calibrated():
    logits = torch.as_tensor(LOGITS).bfloat16()
    certificate = certify(DenseSets(), logits, MASKS)
    assert 0.09 < dense_risk(certificate.predict(logits), MASKS) < 0.1


def test_a_uint8_label_is_not_taken_for_minus_100():
    logits, labels = torch.zeros(1, 200, 2), torch.full((1, 2), 156, dtype=torch.uint8)
    assert DenseSets().reduce(logits, labels)["total"].tolist() == [2]


def test_examples_with_no_position_to_count_are_not_successes():
    masks = np.where(np.arange(4000)[:, None, None] % 10, -100, MASKS)
    certificate = certify(DenseSets(), LOGITS[:3000], masks[:3000], LOGITS[3000:])
    assert 0.06 < dense_risk(certificate.predict(LOGITS), MASKS) < 0.11


@pytest.mark.parametrize("task", [DenseSets(), MultiLabel()])
def test_the_size_of_the_sets_is_foretold(task):
    logits, labels = scenes(500, classes=12, side=20) if task == DenseSets() else lesions(500, 0.3, side=20)
    certificate = certify(task, logits, labels)
    sizes = task.measure(torch.as_tensor(logits), certificate.cutoff)["set_size"]
    assert certificate.delivers["set_size"] == pytest.approx(sizes.float().mean().item(), rel=0.04)


def test_the_size_is_foretold_where_only_one_part_of_every_image_is_unsure():
    logits = torch.randn(400, 4, 40, 40)
    logits[:, 0] += 20
    logits[:, 0, 12:28, 12:28] -= 20
    masks = torch.distributions.Categorical(logits=logits.movedim(1, 3)).sample()
    certificate = certify(DenseSets(), logits, masks, alpha=0.02)
    size = SetSize()(certificate.predict(logits)).item()
    assert certificate.delivers["set_size"] == pytest.approx(size, rel=0.03)


def padded_summary(start, stop, length, marked, labeled):
    """Sentences of 36 tokens, with confident junk where they are padded to `length`."""
    junk = [-math.inf] * 4 if marked else [20, 0, 0, 0]
    logits, labels = (
        torch.tensor(junk).float().repeat(stop - start, length, 1),
        torch.full((stop - start, length), -100),
    )
    logits[:, :36] = torch.as_tensor(LOGITS[start:stop]).flatten(2).transpose(1, 2)
    labels[:, :36] = torch.as_tensor(MASKS[start:stop]).flatten(1)
    return summarize(
        DenseSets(-1),
        make_goal(DenseSets(), "auto", 0.1, 0.1, None).method,
        logits,
        labels if labeled else None,
    )


def calibrate_padded(labeled_lengths, unlabeled_length, marked):
    task = DenseSets(-1)
    parts = [
        padded_summary(start, start + 100, n, marked, True)
        for start, n in zip((0, 100), labeled_lengths, strict=True)
    ]
    unlabeled = padded_summary(200, 2000, unlabeled_length, marked, False)
    return calibrate(task, make_goal(task, "auto", 0.1, 0.1, None), Table.join(parts), unlabeled, 0)[0]


def test_marked_padding_changes_nothing():
    plain, padded = calibrate_padded((36, 36), 36, True), calibrate_padded((40, 50), 90, True)
    assert padded.threshold == pytest.approx(plain.threshold, rel=1e-4)
    assert padded.unlabeled_worth == pytest.approx(plain.unlabeled_worth, rel=1e-2)
    assert plain.unlabeled_worth > 0
    assert padded.caveats == ()


def test_unlabeled_data_with_other_unmarked_padding_is_left_out():
    """Its imputed loss would be a fraction of the labeled sample's, and the risk would seem as much lower."""
    certificate = calibrate_padded((40, 40), 400, False)
    assert [caveat.code for caveat in certificate.caveats] == ["padding"]
    assert certificate.threshold == pytest.approx(
        certify(DenseSets(), LOGITS[:200], MASKS[:200]).threshold, rel=1e-4
    )
    assert calibrate_padded((40, 40), 40, False).caveats == ()


@pytest.mark.parametrize(("padding", "codes"), [(None, []), (-math.inf, []), (0.0, ["padding"])])
def test_padding_that_only_the_unlabeled_examples_have(padding, codes):
    """Labeled examples that come one at a time have no padding to give it away."""
    task, generator = MultiLabel(), torch.Generator().manual_seed(0)
    goal = make_goal(task, "auto", 0.1, 0.1, None)
    labeled, unlabeled = [], []
    for length in range(10, 40, 5):
        logits, other = 2 * torch.randn(2, 30, 1, length, generator=generator)
        labeled.append(summarize(task, goal.method, logits, logits.sigmoid().bernoulli(generator=generator)))
        if padding is not None:
            other = torch.nn.functional.pad(other, (0, 40 - length), value=padding)
        unlabeled.append(summarize(task, goal.method, other))
    certificate, _ = calibrate(task, goal, Table.join(labeled), Table.join(unlabeled), 0)
    assert [caveat.code for caveat in certificate.caveats] == codes


@pytest.mark.parametrize(("empty", "n"), [(0, 200), (0.8, 1000), (0.95, 4000)])
def test_lesions_are_found_whatever_the_share_of_empty_masks(empty, n, trials):
    logits, masks = lesions(int(2000 / (1 - empty)), empty, side=3)
    count = trials(6)
    risks = true_risks(
        MultiLabel("fnr"), logits, masks, lambda found, y: mean_share(y & ~found, y), n, n, count
    )
    assert not too_many(np.sum(risks > 0.1), count, 0.1)
    assert np.median(risks) > 0.06


@pytest.mark.parametrize("control", ["fnr", "fdr"])
@pytest.mark.parametrize(("scale", "shift"), [(1, 55), (1, -1000), (300, 0), (1e-4, 0)])
def test_multilabel_scores_may_have_any_scale(control, scale, shift):
    logits, masks = lesions(1500, 0.2)
    scores = scale * logits.astype(np.float64) + shift
    plain = certify(MultiLabel(control), logits[:500], masks[:500]).predict(logits)
    with quietly():
        moved = Certificate.from_json(certify(MultiLabel(control), scores[:500], masks[:500]).to_json())
        assert (moved.predict(scores) != plain).float().mean() < 1e-3


@pytest.mark.parametrize("control", ["fnr", "fdr"])
@pytest.mark.parametrize("void", [255, math.nan])
def test_void_pixels_are_neither_positive_nor_negative(control, void):
    logits, masks = lesions(300, 0.2)
    junk = 10 * np.random.default_rng(0).normal(size=logits.shape).astype(np.float32)
    wide = np.concatenate([logits, junk], axis=2), np.concatenate([masks, np.full(masks.shape, void)], axis=2)
    ignoring = certify(MultiLabel(control, ignore_index=255), *wide)
    assert ignoring.threshold == certify(MultiLabel(control), logits, masks).threshold


@pytest.mark.parametrize("threshold", [0.5, float(torch.tensor(1.0).double().sigmoid()), 1.0])
def test_a_plain_threshold_treats_ties_as_it_is_served(threshold):
    logits, task = torch.tensor([[-1.0, 0.0, 1.0, 30.0, 50.0]]), MultiLabel()
    missed = 1 - task.predict(logits, threshold).float().mean()
    assert task.risk(task.reduce(logits, torch.ones(1, 5)), threshold) == pytest.approx(missed)


def test_a_stored_certificate_says_what_it_promised():
    lines = (Path(__file__).parents[1] / "data/format_1_tasks.jsonl").read_text().splitlines()
    line = next(line for line in lines if '"fnr"' in line)
    stored = Certificate.from_json(line, task=MultiLabel("fnr"))
    for certificate in (stored, Certificate.from_json(stored.to_json())):
        assert "counting an example with no positives as 0" in str(certificate)
        assert certificate.predict([[-0.53, -0.52]]).tolist() == [[False, True]]
    assert "among the examples that have any" in str(certify(MultiLabel(), *lesions(100, 0)))

    inner = '{"type": "MultiLabel", "grid": null, "control": "fnr"}'
    joint = line.replace(
        inner, f'{{"type": "Joint", "grid": null, "task": {inner}, "also": [[{inner}, 0.5]]}}'
    )
    assert str(Certificate.from_json(joint)).count("with no positives as 0") == 2


def test_no_positive_at_all_certifies_nothing():
    with pytest.warns(CertificateWarning, match="There are no examples with a positive"):
        certificate = certify(MultiLabel(), *lesions(300, 1))
    assert certificate.predict(lesions(5, 0)[0]).all()


def test_dense_sets_work_inside_groups_and_joint_risks():
    groups = np.arange(600) % 2
    grouped = certify(PerGroup(DenseSets(), ["a", "b"]), (LOGITS[:600], groups), MASKS[:600])
    assert 0.06 < dense_risk(grouped.predict((LOGITS[:600], groups)), MASKS[:600]) < 0.1
    joint = certify(Joint(DenseSets(), [(DenseSets(), 0.05)]), LOGITS[:600], MASKS[:600])
    assert 0.02 < dense_risk(joint.predict(LOGITS[:600]), MASKS[:600]) < 0.05


def test_the_metrics_weigh_each_example_alike():
    sets = certify(DenseSets(), LOGITS[:200], MASKS[:200]).predict(LOGITS)
    masks = torch.as_tensor(MASKS)
    assert Coverage()(sets, masks) == pytest.approx(1 - dense_risk(sets, MASKS))
    assert Coverage(class_dim=-1)(sets.movedim(1, 3), masks) == Coverage()(sets, masks)
    assert SetSize()(sets, masks) == pytest.approx(mean_share(sets.sum(dim=1) * (masks >= 0), masks >= 0))


Z, Y = LOGITS[:50], MASKS[:50]


@pytest.mark.parametrize(
    ("task", "logits", "labels", "message"),
    [
        (DenseSets(), Z, np.where(Y < 0, 255, Y), "got 255.*ignore_index=255.*row 0"),
        (DenseSets(), Z, Y.clip(0) / 255, "do not scale"),
        (DenseSets(), np.moveaxis(Z, 1, 3), Y, "would fit with class_dim=-1"),
        (DenseSets(), Z[..., ::2, ::2], Y, "resize its logits"),
        (DenseSets(), Z, Z > 0, "argmax on one-hot"),
        (DenseSets(), Z[:, :1], Y, "use MultiLabel"),
        (DenseSets(), *classifier(50), "use PredictionSets"),
        (DenseSets(), np.full_like(Z, -np.inf), Y, "marked as padding"),
        (MultiLabel(), Z, Y, r"use DenseSets\(class_dim=1\)"),
        (MultiLabel(), Z[:, :1], Y.clip(0) * 2, "For class indices, use DenseSets"),
        (MultiLabel(), Z, 255 * (Z > 0), "ignore_index=255.*void.*divide"),
    ],
)
def test_errors_name_the_remedy(task, logits, labels, message):
    with pytest.raises(ValueError, match=message):
        certify(task, logits, labels)


@pytest.mark.parametrize(
    ("logits", "labels", "expected"),
    [
        ((8, 5), (8, 1), PredictionSets()),
        ((8, 20, 5), (8,), EarlyExit()),
        ((8, 20, 5), (8, 20), DenseSets(-1)),
        ((8, 5, 20), (8, 20), DenseSets(1)),
        ((8, 5, 9, 9), (8, 9, 9), DenseSets(1, (-100, 255))),
        ((8, 5, 9, 9), (8, 1, 9, 9), DenseSets(1, (-100, 255))),
        ((8, 9, 7, 5), (8, 9, 7), DenseSets(-1, (-100, 255))),
        ((8, 300, 9, 9), (8, 9, 9), DenseSets(1)),
        ((8, 2, 9, 9), (8, 9, 9), DenseSets(1)),  # 255 may be the foreground
        ((8, 5, 5), (8, 5), "could mean two things"),
        ((8, 9, 9, 9), (8, 9, 9), "could mean two things"),
        ((8, 1, 9, 9), (8, 9, 9), "task=MultiLabel"),
        ((8, 5), (8, 5), "task=RegressionIntervals"),
        ((8, 5, 4, 4), (8, 9, 9), "Cannot tell the task"),
    ],
)
def test_the_task_is_told_from_the_shapes(logits, labels, expected):
    batch = torch.zeros(logits), torch.zeros(labels, dtype=torch.long)
    if isinstance(expected, str):
        with pytest.raises(ValueError, match=expected):
            infer_task(*batch)
    else:
        assert infer_task(*batch) == expected
