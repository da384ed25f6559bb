"""Where data comes with an index, keys or column names, those decide."""

import numpy as np
import pandas as pd
import pytest
import torch
from transformers.modeling_outputs import SequenceClassifierOutput

from lightning_ssrcps import (
    BinaryDecision,
    Certificate,
    Labeling,
    Monitor,
    MultiLabel,
    PerGroup,
    PredictionSets,
    RegressionIntervals,
    certify,
    plan,
)
from tests.labeling.worlds import NET, chosen, two_models
from tests.support import classifier

LOGITS, LABELS = classifier(900)
NAMES, IDS = list("abcde"), [f"row {number}" for number in range(900)]
FRAME, SERIES = pd.DataFrame(LOGITS, IDS, NAMES), pd.Series(LABELS, IDS)
SHUFFLED = np.random.default_rng(0).permutation(900)
SETS = PredictionSets()
PLAIN = certify(SETS, LOGITS, LABELS)


@pytest.mark.parametrize(
    ("outputs", "labels"),
    [
        (FRAME, SERIES.sort_values()),
        (FRAME, SERIES.sort_values().to_dict()),
        (FRAME, SERIES.map(NAMES.__getitem__).sort_values()),
        (FRAME, pd.Series(LABELS)),  # an index that pandas made up says nothing
        (pd.DataFrame(LOGITS), SERIES),
        (pd.DataFrame(LOGITS)[[3, 1, 4, 0, 2]], pd.Series(LABELS).sort_values()),
        (LOGITS, SERIES),
        (LOGITS, pd.Series(LABELS).sort_values()),
        (LOGITS, pd.Series(LABELS, SHUFFLED)),  # from a shuffled frame
        (pd.DataFrame(LOGITS), pd.Series(LABELS, SHUFFLED)),
        (pd.DataFrame(LOGITS, SHUFFLED), pd.Series(LABELS)),
        (LOGITS, dict(reversed(list(enumerate(LABELS))))),
        (SequenceClassifierOutput(logits=torch.as_tensor(LOGITS)), LABELS),
    ],
)
def test_labels_find_their_rows(outputs, labels):
    certificate = certify(SETS, outputs, labels)
    assert certificate.cutoff == PLAIN.cutoff
    assert torch.equal(certificate.predict(outputs), PLAIN.predict(LOGITS))


@pytest.mark.parametrize(
    ("outputs", "labels", "cause"),
    [
        (FRAME, SERIES.rename({"row 7": "other"}), "'row 7' is not among them"),
        (
            FRAME.set_axis(SHUFFLED + 1000),
            SERIES.set_axis((SHUFFLED + 1000).astype(str)),
            "is not among them",
        ),
        (FRAME.set_axis(LABELS), SERIES.set_axis(LABELS).sort_index(), "come twice"),
        (np.zeros((900, 5)), pd.Series(LABELS).sort_values(), "either order could be meant"),
    ],
)
def test_names_that_settle_nothing_are_refused(outputs, labels, cause):
    for function in (certify, plan):
        with pytest.raises(ValueError, match=cause):
            function(SETS, outputs, labels)


def test_columns_go_by_name_in_every_sample_and_in_serving():
    other = FRAME[NAMES[::-1]]
    imputed = {"imputed": other[:300].sort_values("a"), "unlabeled_imputed": other[300:]}
    certificate = certify(SETS, FRAME[:300], SERIES[:300], other[300:], **imputed)
    plain = certify(
        SETS, LOGITS[:300], LABELS[:300], LOGITS[300:], imputed=LOGITS[:300], unlabeled_imputed=LOGITS[300:]
    )
    assert (certificate.cutoff, certificate.caveats) == (plain.cutoff, ())
    stored = Certificate.from_json(certificate.to_json())
    assert torch.equal(stored.predict(other), plain.predict(LOGITS))
    (monitor := Monitor(stored)).update(other, SERIES.sort_values())
    assert (monitor.alarm, monitor.drift) == (False, False)
    with pytest.raises(ValueError, match=r"columns of the outputs.*'e' is not among"):
        stored.predict(FRAME.rename(columns={"e": "f"}))


@pytest.mark.parametrize("task", [MultiLabel(), RegressionIntervals()], ids=str)
def test_a_frame_of_labels_goes_by_rows_and_columns(task):
    labels = (FRAME + np.random.default_rng(0).logistic(size=FRAME.shape) > 0).astype(float)
    shuffled = labels.sort_values("c")[NAMES[::-1]]
    assert certify(task, FRAME, shuffled).cutoff == certify(task, LOGITS, labels.to_numpy()).cutoff


def test_the_parts_of_a_tuple_go_by_their_index():
    task, groups = PerGroup(SETS, ["low", "high"]), (FRAME["a"] > 0).astype(int)
    found = certify(task, (FRAME, groups.sort_values()), SERIES)
    assert found.cutoff == certify(task, (LOGITS, groups.to_numpy()), LABELS).cutoff


def test_other_columns_follow_the_labels_or_are_refused():
    units = np.arange(900) // 3
    expected, labels = certify(SETS, LOGITS, LABELS, units=units).cutoff, pd.Series(LABELS, SHUFFLED)
    for given in (pd.Series(units), pd.Series(units, SHUFFLED)):
        assert certify(SETS, LOGITS, labels, units=given).cutoff == expected
    with pytest.raises(ValueError, match="units and the outputs are numbered in different orders"):
        certify(SETS, LOGITS, LABELS, units=pd.Series(units, SHUFFLED))


def test_labels_may_be_the_names_of_the_columns():
    frame, is_first = FRAME[["a", "b"]].set_axis([True, False], axis=1), (FRAME["a"] > FRAME["b"]).to_numpy()
    assert certify(SETS, frame, is_first).delivers["set_size"] <= 1
    (monitor := Monitor(certify(SETS, FRAME, SERIES))).update(FRAME[:3], ["a", None, "e"])
    assert "3 examples, 2 of them with labels" in str(monitor)


STEPS, TRUTH = two_models(6000)
TELLINGS = {
    "a sorted series": lambda rows: [pd.Series(TRUTH[rows], rows).sort_values()],
    "a dict": lambda rows: [{row: TRUTH[row] for row in rows[::-1]}],
    "a fresh series": lambda rows: [pd.Series(TRUTH[rows])],
    "part of a round": lambda rows: [pd.Series(TRUTH[rows[-9:]], rows[-9:])],
    "a series and its rows": lambda rows: [pd.Series(TRUTH[rows], rows).sort_values(), rows],
    "keys from JSON": lambda rows: [pd.Series(TRUTH[rows], rows.astype(str)).sort_values()],
    "a series and a column of rows": lambda rows: [
        pd.Series(TRUTH[rows], rows).sort_values(),
        pd.Series(rows),
    ],
    "two columns": lambda rows: [pd.Series(TRUTH[rows]).sort_values(), pd.Series(rows)],
}


@pytest.mark.parametrize("name", TELLINGS)
def test_a_labeling_takes_labels_by_their_index(name):
    labeling = Labeling(NET, STEPS, budget=100, alpha=0.02)
    while len(rows := labeling.ask()):
        labeling.tell(*TELLINGS[name](rows))
    assert all(label == TRUTH[row] for row, label in labeling.answers.items())
    assert labeling.certificate.cutoff == chosen(NET, STEPS, TRUTH, budget=100, alpha=0.02).cutoff
    assert "Keep the labeled rows" in str(labeling)


def test_a_labeling_refuses_an_index_that_could_mean_either():
    labeling = Labeling(NET, STEPS, budget=100, alpha=0.02)
    rows = labeling.ask()
    with pytest.raises(ValueError, match="could mean"):
        labeling.tell(pd.Series(TRUTH[rows]).sort_values())
    with pytest.raises(ValueError, match="Row 6000 was not asked"):
        labeling.tell(pd.Series(TRUTH[rows], [*rows[1:], 6000]))
    assert labeling.answers == {}


def test_a_labeling_remembers_the_names_of_its_rows(tmp_path):
    scores, truth = FRAME["a"], (SERIES == 0).astype(int)
    Labeling(BinaryDecision("precision"), scores, budget=200).save(tmp_path / "saved.npz")
    labeling = Labeling.load(tmp_path / "saved.npz")
    while len(rows := labeling.ask()):
        labeling.tell(truth.iloc[rows].sort_values())
    assert labeling.answers == {row: truth.iloc[row] for row in labeling.answers}
