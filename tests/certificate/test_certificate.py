import dataclasses
import json
import math
import pickle
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lightning_ssrcps import Certificate, EarlyExit, PerGroup, PredictionSets, certify
from tests.support import classifier

seeded = settings(derandomize=True, deadline=None, max_examples=150, database=None)
CERTIFICATE = certify(PredictionSets(), *classifier(300))
TEXT = CERTIFICATE.to_json()

numbers = st.floats(allow_nan=False)
levels = st.floats(0, 1, exclude_min=True, exclude_max=True)
grids = st.none() | st.lists(numbers, min_size=1, max_size=5, unique=True)
sets = st.builds(PredictionSets, st.sampled_from(["lac", "aps", "raps"]), st.booleans(), grid=grids)
rules = (
    st.tuples(sets, numbers)
    | st.tuples(st.builds(EarlyExit, st.booleans(), grid=grids), st.lists(numbers, min_size=1).map(tuple))
    | st.tuples(
        st.builds(PerGroup, sets, st.lists(st.text() | st.just("inf"), min_size=2, max_size=2, unique=True)),
        st.tuples(numbers, numbers),
    )
)
json_values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text() | st.just("type"), inner, max_size=3)
    ),
)


def edited(**changes):
    return json.dumps(json.loads(TEXT) | changes)


@seeded
@given(rules, levels, levels, st.lists(st.text()).map(tuple), st.integers(0, 2**70))
def test_round_trip(rule, alpha, delta, caveats, seed):
    certificate = dataclasses.replace(
        CERTIFICATE, task=rule[0], threshold=rule[1], alpha=alpha, delta=delta, caveats=caveats, seed=seed
    )
    text = certificate.to_json()
    json.loads(text, parse_constant=pytest.fail)  # strict JSON, which any language reads
    assert Certificate.from_json(text) == certificate


@seeded
@given(st.sampled_from(list(json.loads(TEXT))), json_values)
def test_any_damaged_field_loads_as_usable_or_is_refused(name, value):
    try:
        certificate = Certificate.from_json(edited(**{name: value}))
    except ValueError:
        return
    assert "Threshold" in str(certificate)
    assert Certificate.from_json(certificate.to_json()) == certificate


def test_it_is_frozen_hashable_and_picklable():
    with pytest.raises(dataclasses.FrozenInstanceError):
        CERTIFICATE.threshold = 0
    assert {pickle.loads(pickle.dumps(CERTIFICATE))} == {CERTIFICATE}


def test_it_prints_the_promise():
    assert str(
        dataclasses.replace(
            CERTIFICATE, threshold=1 - 2e-7, delta=0.0001, caveats=("Mind this.",), delivers={"set_size": 1.5}
        )
    ) == (
        "Certified: with probability at least 99.99% over the calibration data, the share of prediction sets "
        "that miss the true class is at most 0.1.\n"
        "Threshold: 1 - 2e-07\n"
        "Delivers: a mean set size of 1.5\n"
        "Method: auto (the exact test on the labels)\n"
        "Data: 300 labeled and 0 unlabeled examples\n"
        "Caveat: Mind this."
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT[:100], "truncated or malformed"),
        ("", "truncated or malformed"),
        ("[]", "malformed"),
        ("[" * 100_000, "malformed"),
        (b"\xff\xfe\xfd", "malformed"),
        (" " * 5_000_000, "too large"),
        ('{"format_version": 1}', "'task' is missing"),
        (edited(format_version=4), "format 4.*Upgrade"),
        (edited(threshold=math.nan), "not a number"),
        (edited(threshold=[0.5]), "one threshold"),
        (edited(alpha=2), "`alpha`"),
        (edited(certified="yes"), "`certified`"),
        (edited(n_labeled=-1), "out of range"),
        (edited(unlabeled_worth=math.inf), "out of range"),
        (edited(extra=1), "'extra' is unknown"),
        (edited(task={"type": "PredictionSets", "score": "thr"}), "`score`"),
        (edited(task={"type": "PredictionSets", "non_empty": "no"}), "`non_empty`"),
    ],
    ids=lambda value: repr(value)[:20],
)
def test_a_bad_certificate_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        Certificate.from_json(text)


def test_names_in_a_certificate_are_not_imported():
    with pytest.raises(ValueError, match="unknown"):
        Certificate.from_json(edited(task={"type": "colorsys.hsv_to_rgb"}))
    certificate = Certificate.from_json(
        edited(task={"type": "PredictionSets", "score": {"function": "this.s"}})
    )
    with pytest.raises(RuntimeError, match="code is never stored"):
        certificate.predict([[0.0] * 5])
    assert "this" not in sys.modules


def test_outputs_of_another_width_are_refused():
    with pytest.raises(ValueError, match="5 classes, got 3"):
        CERTIFICATE.predict([[0.0, 1, 2]])
