"""Print a certificate for every task and method, the callback and `Labeling`, at fixed seeds.

A change that should leave results alone must print the same before and after: `python -m tests.record`.
Machines round differently, so the output is compared on one machine and never stored.
"""

import itertools
import json
import logging
import tempfile
import warnings

import lightning.pytorch as pl
import numpy as np
import torch

import lightning_ssrcps as ssrcps
from tests.labeling import worlds
from tests.support import classifier, sequences
from tests.tasks.cases import ALPHA, CASES, SIZE, Case
from tests.training import setups

METHODS = ["auto", "labeled", "binary", "wsr", "wsr-split", "clt", "clt++", "imputed"]
SAMPLE_SIZES = [(12, 200), (150, 0), (400, 60), (600, 5000)]  # labeled and unlabeled


def cases():
    sets, steps, grid = classifier(SIZE), sequences(SIZE), np.linspace(0.99, 0.5, 30)
    losses = (np.random.default_rng(0).random((SIZE, 1)) < np.linspace(0, 0.4, 9)).astype(float)
    tasks = {
        "lac": (ssrcps.PredictionSets(), *sets),
        "aps": (ssrcps.PredictionSets("aps"), *sets),
        "raps": (ssrcps.PredictionSets("raps", non_empty=True, randomized=False), *sets),
        "own score": (ssrcps.PredictionSets(torch.neg), *sets),
        "sets on a grid": (ssrcps.PredictionSets(grid=grid), *sets),
        "selective on a grid": (ssrcps.SelectiveClassification(grid=grid), *sets),
        "per-class aps": (ssrcps.PerClass(ssrcps.PredictionSets("aps")), *sets),
        "per-class dense": (ssrcps.PerClass(ssrcps.DenseSets()), *CASES["dense"][1:3]),
        "per-class tags": (ssrcps.PerClass(ssrcps.MultiLabel()), *CASES["fnr"][1:3]),
        "missing targets": (ssrcps.RegressionIntervals(allow_missing=True), *CASES["point"][1:3]),
        "matrix": (ssrcps.LossMatrix(grid=range(9), safe=0, binary=True), losses, losses),
        "exit": (ssrcps.EarlyExit(), *steps),
        "exit on a grid": (ssrcps.EarlyExit(grid=grid), *steps),
        "marginal exit": (ssrcps.EarlyExit(marginal=True, costs=[1, 2, 3, 4, 5]), *steps),
        "net exit": (worlds.NET, *steps),
    }
    return CASES | {name: Case(*parts, risk=None, alpha=ALPHA) for name, parts in tasks.items()}


def show(name, make, *arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = json.loads(make(*arguments).to_json())
        except ValueError as error:
            result = str(error)
    said = [str(warning.message) for warning in caught if warning.category is ssrcps.CertificateWarning]
    print(json.dumps({"name": name, "result": result, "warnings": said}), flush=True)


def from_arrays(case, method, n, unlabeled, imputes):
    rest = slice(n, n + unlabeled)
    given = {"imputed": case.labels[:n], "unlabeled_imputed": case.labels[rest]} if imputes else {}
    samples = case.rows(slice(n)), case.labels[:n], case.rows(rest) if unlabeled else None
    return ssrcps.certify(case.task, *samples, alpha=case.alpha, method=method, seed=n, **given)


def from_labeling(case, budget):
    labeling = ssrcps.Labeling(case.task, case.outputs, budget=budget, alpha=case.alpha / 3, seed=budget)
    worlds.answered(labeling, case.labels)
    return labeling.certificate


def from_callback(task, picks):
    torch.manual_seed(0)
    callback = ssrcps.SSRCPSCallback(task, alpha=0.3)
    with tempfile.TemporaryDirectory() as folder:
        pickers = [pl.callbacks.ModelCheckpoint(folder, monitor="val_loss")] if picks else []
        setups.fit(callback, *pickers)
    return callback.certificate


def from_loaders(case):
    outputs, labels = torch.as_tensor(case.outputs), torch.as_tensor(case.labels)
    callback = ssrcps.SSRCPSCallback(case.task, case.alpha, unlabeled=setups.loader(outputs[600:1500]))
    labeled = setups.loader(outputs[:600], labels[:600])
    setups.trainer(callback).validate(setups.Passive(), labeled, verbose=False)
    return callback.certificate


def main():
    logging.disable(logging.WARNING)
    torch.set_num_threads(1)
    for name, case in cases().items():
        for method, sizes in itertools.product(METHODS, SAMPLE_SIZES):
            if method in ("auto", "labeled") or sizes == SAMPLE_SIZES[-1]:  # the others are slow to advise
                show(f"{name}, {method}, {sizes}", from_arrays, case, method, *sizes, False)
        show(f"{name}, with an imputer", from_arrays, case, "auto", 2000, 6000, True)
        show(f"{name}, chosen labels", from_labeling, case, 200)
        if not isinstance(case.outputs, tuple):
            show(f"{name}, from loaders", from_loaders, case)
    for task, picks in itertools.product([None, ssrcps.SelectiveClassification()], [False, True]):
        show(f"fit, {task}, {picks}", from_callback, task, picks)


if __name__ == "__main__":
    main()
