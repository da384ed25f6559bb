"""Run by test_distributed.py, on two ranks. Each scenario's results go to a JSON file for each rank."""

import json
import sys
from itertools import islice
from pathlib import Path
from unittest import mock

import lightning.pytorch as pl
import pytest
import torch
from torch.utils import data

from lightning_ssrcps import (
    CertifiedModule,
    EarlyExit,
    PredictionSets,
    SSRCPSCallback,
    certify,
    certify_model,
    metrics,
)
from lightning_ssrcps.reading.ranks import world
from tests.support import classifier, quietly, recorded, sequences
from tests.tasks.cases import CASES
from tests.training.setups import TRAIN, UNLABELED, VAL, Data, Model, Passive, Stream, loader, trainer

LOGITS, LABELS = map(torch.as_tensor, classifier(504))
X, Y, U = LOGITS[:101], LABELS[:101], LOGITS[101:]
APS = PredictionSets("aps", non_empty=True)


class Counting(Passive):
    rows = 0

    def forward(self, x):
        self.rows += len(x)
        return x


class Sharded(Stream):
    def __iter__(self):
        return islice(super().__iter__(), world()[0], None, world()[1])


class OnFirstRank(Stream):
    def __iter__(self):
        return super().__iter__() if world()[0] == 0 else iter(())


class Reshuffled(Stream):
    def __iter__(self):
        rows = list(super().__iter__())
        return iter(rows[:: 1 - 2 * world()[0]])


class FailsOnOneRank(Model):
    def forward(self, x):
        if self.current_epoch == 1 and self.global_rank == 1:
            raise OSError("disk gone")
        return self.net(x)


def summary(certificate):
    return [certificate.threshold, certificate.n_labeled, certificate.n_unlabeled, dict(certificate.trace)]


def validations():
    """For each scenario: the callback's options, the validation loader, and what one process certifies."""
    sets = {"task": APS, "unlabeled": loader(U)}, certify(APS, X, Y, U)
    subset = data.DataLoader(
        data.TensorDataset(LOGITS, LABELS), 16, sampler=data.SubsetRandomSampler(range(101))
    )
    steps = torch.as_tensor(sequences(900)[0])
    scenarios = {
        "uneven": (*sets, loader(X, Y)),
        "one batch": (
            {"unlabeled": loader(U, batch_size=999)},
            certify(PredictionSets(), X, Y, U),
            loader(X, Y, batch_size=999),
        ),
        "subset sampler": (*sets, subset),
        "stream": (*sets, data.DataLoader(Stream(X, Y), 16)),
        "sharded stream": (*sets, data.DataLoader(Sharded(X, Y), 16)),
        "empty rank": (*sets, data.DataLoader(OnFirstRank(X, Y), 16)),
        "early exit": ({}, certify(EarlyExit(), None, None, steps), loader(steps, batch_size=128)),
    }
    units, weights = torch.arange(504) % 190, 1 + (torch.arange(504) % 3).float()  # a unit is on both ranks
    scenarios["units"] = (
        {"alpha": 0.3, "unit_key": 2, "weight_key": 3, "max_weight": 3},
        certify(PredictionSets(), LOGITS, LABELS, alpha=0.3, units=units, weights=weights, max_weight=3),
        loader(LOGITS, LABELS, units, weights),
    )
    for name, case in CASES.items():
        outputs = case.rows(slice(301))
        rows = list(
            zip(zip(*outputs, strict=True) if name == "groups" else outputs, case.labels, strict=False)
        )
        expected = certify(case.task, outputs, case.labels[:301], alpha=case.alpha)
        scenarios[name] = {"task": case.task, "alpha": case.alpha}, expected, data.DataLoader(rows, 64)
    return scenarios


def run_all(folder, **options):
    results = {}
    for name, (settings, expected, batches) in validations().items():
        trainer(callback := SSRCPSCallback(**settings), **options).validate(
            model := Counting(), batches, verbose=False
        )
        results[name] = {
            "found": summary(callback.certificate),
            "expected": summary(expected),
            "rows": model.rows,
        }

    weighted = data.DataLoader(
        data.TensorDataset(X, Y), 16, sampler=data.WeightedRandomSampler(torch.ones(101), 101)
    )
    for name, batches in [("weighted", weighted), ("reshuffled", data.DataLoader(Reshuffled(X, Y), 16))]:
        try:
            trainer(SSRCPSCallback(), **options).validate(Passive(), batches, verbose=False)
        except ValueError as error:
            results[name] = str(error)

    results["fit"] = fit_and_reload(folder, **options)
    served = certify_model(APS, torch.nn.Identity(), loader(X, Y), loader(U))
    results["no trainer"] = {"found": summary(served.certificate), "expected": summary(certify(APS, X, Y, U))}
    results["trained units"] = trained_units(folder, **options)
    results["inference mode"] = in_inference_mode(**options)
    saver = pl.callbacks.ModelCheckpoint(folder / "failure", "{epoch}", save_top_k=-1)
    with recorded() as results["failure"]:
        trainer(SSRCPSCallback(), saver, max_epochs=3, **options).fit(FailsOnOneRank(), datamodule=Data())

    sets, scores = (
        APS.predict(X, 0.9, torch.Generator().manual_seed(0)),
        [metrics.Coverage(), metrics.AccuracyGapByStep(5)],
    )
    if world()[0] == 0:  # the other rank sees nothing
        scores[0].update(sets, Y)
        scores[1].update(X.argmax(dim=1), Y, Y, Y)
    results["metrics"] = [score.compute().tolist() for score in scores]
    return results


def trained_units(folder, **options):
    """One training row, which only one rank sees, is of a calibration unit."""
    ids = torch.arange(101)
    saver = pl.callbacks.ModelCheckpoint(folder / "units", monitor="val_loss")
    run = trainer(callback := SSRCPSCallback(unit_key=2), saver, **options)
    run.fit(Model(), loader(*TRAIN, 100 + ids[:96]), loader(*VAL, ids))
    return [caveat.code for caveat in callback.certificate.caveats]


def in_inference_mode(**options):
    """Lightning validates in inference mode under NCCL, which GPUs use, but not under gloo."""

    class Noting(Model):
        def forward(self, x):
            self.in_inference_mode = torch.is_inference_mode_enabled()
            return self.net(x)

    callback, model = SSRCPSCallback(), Noting()
    with mock.patch("lightning.pytorch.loops.utilities._distributed_is_initialized", return_value=False):
        trainer(callback, **options).validate(model, datamodule=Data(), verbose=False)
    assert model.in_inference_mode
    expected = certify(PredictionSets(), model.eval()(VAL[0]), VAL[1], model(UNLABELED))
    return {"found": summary(callback.wrap(model).certificate), "expected": summary(expected)}


def fit_and_reload(folder, **options):
    callback, model = SSRCPSCallback(), Model()
    saver = pl.callbacks.ModelCheckpoint(folder / "fit", save_weights_only=True)
    (run := trainer(callback, saver, **options)).fit(model, datamodule=Data())
    found = [callback.certificate]
    if options["strategy"] == "ddp_spawn":
        with pytest.raises(RuntimeError, match=r"trainer\.validate"):
            callback.certify(run)
    found.append(callback.certificate if options["strategy"] == "ddp_spawn" else callback.certify(run))
    run.save_checkpoint(folder / "after.ckpt")
    served = [
        CertifiedModule.from_checkpoint(path, Model())
        for path in (saver.best_model_path, folder / "after.ckpt")
    ]
    network = served[0].model
    expected = certify(PredictionSets(), network(VAL[0]), VAL[1], network(UNLABELED))
    callback.wrap(model)  # raises if this process holds other weights
    return {
        "found": [summary(c) for c in found + [s.certificate for s in served]],
        "expected": [summary(expected)] * 4,
    }


if __name__ == "__main__":
    mode, folder = sys.argv[1], Path(sys.argv[2])
    torch.manual_seed(0)
    with quietly():
        if mode == "ddp":
            results = run_all(folder, strategy="ddp", devices=2)
        elif mode == "spawn":
            results = {"fit": fit_and_reload(folder, strategy="ddp_spawn", devices=2)}
        else:
            results = {"fit": fit_and_reload(folder, strategy="ddp", devices=1, num_nodes=2)}
    (folder / f"rank{world()[0]}.json").write_text(json.dumps(results))
