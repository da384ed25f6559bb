import lightning.pytorch as pl
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils.data import DataLoader, SubsetRandomSampler, TensorDataset

from lightning_ssrcps import (
    CertifiedModule,
    EarlyExit,
    Labeling,
    SelectiveClassification,
    SSRCPSCallback,
    StaleCertificateError,
)
from tests.labeling.worlds import NET, answered, two_models
from tests.support import quietly, sequences
from tests.training.setups import QUIET, TRAIN, VAL, Model, Passive, examples, loader

POOL, TRUTH = examples(1500, 7)
TASK = SelectiveClassification()


def fitted(tmp_path, unlabeled, *callbacks, task=TASK):
    callback = SSRCPSCallback(task, alpha=0.3, unlabeled=unlabeled)
    trainer = pl.Trainer(max_epochs=3, callbacks=[callback, *callbacks], default_root_dir=tmp_path, **QUIET)
    with quietly():
        trainer.fit(Model(), loader(*TRAIN), loader(*VAL))
    return callback, trainer


def finished(callback, trainer, truth=TRUTH):
    with quietly():
        labeling = callback.labeling(trainer, budget=150)
        answered(labeling, truth)
        return labeling.certificate


def test_its_certificate_is_bound_and_goes_into_the_checkpoint(tmp_path):
    callback, trainer = fitted(tmp_path, loader(POOL, shuffle=True))
    module, ordinary = trainer.lightning_module, callback.certificate
    callback.labeling(trainer, budget=150).save(tmp_path / "labeling")

    labeling = Labeling.load(tmp_path / "labeling")
    answered(labeling, TRUTH)
    certificate = callback.certify(trainer, labeling)
    assert (certificate.certified, certificate.n_labeled, certificate.caveats) == (True, 150, ())
    for name in ("fingerprint", "tensors", "precision"):
        assert getattr(certificate, name) == getattr(ordinary, name)
    with torch.no_grad():
        by_hand = Labeling(TASK, module.eval()(POOL), budget=150, alpha=0.3)
    answered(by_hand, TRUTH)
    assert certificate.threshold == pytest.approx(by_hand.certificate.threshold, rel=1e-4)

    trainer.save_checkpoint(tmp_path / "labeled.ckpt")
    served = CertifiedModule.from_checkpoint(tmp_path / "labeled.ckpt", Model())
    assert served.certificate == certificate
    assert torch.equal(served.predict_batch(list(VAL)), served(VAL[0]))

    module.net[0].bias.data += 1
    with pytest.raises(StaleCertificateError):
        callback.certify(trainer, labeling)
    with pytest.raises(ValueError, match=r"callback\.labeling"):
        callback.certify(trainer, by_hand)


def test_rows_are_numbered_as_in_the_dataset(tmp_path):
    odd = DataLoader(TensorDataset(POOL), batch_size=64, sampler=SubsetRandomSampler(range(1, 1500, 2)))
    callback, trainer = fitted(tmp_path, odd)
    labeling = callback.labeling(trainer, budget=150)
    assert all((rows % 2).all() for rows in answered(labeling, TRUTH))
    assert labeling.certificate.certified


LOGITS, LABELS = map(torch.tensor, two_models(1030))


def begun(unlabeled, model=None):
    callback = SSRCPSCallback(NET, alpha=0.05, unlabeled=unlabeled)
    with quietly():
        return callback.labeling(pl.Trainer(callbacks=[callback], **QUIET), 50, model or Passive())


def sorting(rows):
    return torch.stack(sorted(rows, key=torch.sum))


class SortsInAHook(Passive):
    def on_before_batch_transfer(self, batch, dataloader_idx):
        return sorting(batch)


class Shuffled:
    def __iter__(self):
        return iter(LOGITS[torch.randperm(len(LOGITS))].split(100))


@pytest.mark.parametrize(
    ("collate", "batch_size", "model", "message"),
    [
        (sorting, 100, Passive, "changes the order"),
        (sorting, 2000, Passive, "changes the order"),
        (None, 100, SortsInAHook, "changes the order"),
        (lambda rows: torch.stack(rows[1:]), 100, Passive, "1,030 examples gave 1,019 rows"),
    ],
)
def test_a_loader_that_would_misnumber_the_rows_is_refused(collate, batch_size, model, message):
    with pytest.raises(ValueError, match=message):
        begun(DataLoader(LOGITS, batch_size, collate_fn=collate), model())


@pytest.mark.parametrize(
    ("unlabeled", "codes"),
    [
        (DataLoader(LOGITS, 100, shuffle=True, collate_fn=torch.stack), []),
        (list(LOGITS.split(100)), []),
        (Shuffled(), ["unchecked"]),
        (DataLoader(LOGITS, 100, collate_fn=lambda rows: torch.stack(rows) + torch.rand(())), ["unchecked"]),
    ],
)
def test_row_numbers_that_cannot_be_checked_get_a_caveat(unlabeled, codes):
    labeling = begun(unlabeled)
    answered(labeling, LABELS)
    with quietly():
        assert [caveat.code for caveat in labeling.certificate.caveats] == codes


def test_it_pays_for_selection_and_notices_training_data(tmp_path):
    both = [torch.cat(parts) for parts in zip(VAL, (POOL, TRUTH), strict=True)]
    callback, trainer = fitted(tmp_path, loader(both[0]), ModelCheckpoint(monitor="val_loss"))
    certificate = finished(callback, trainer, both[1])
    assert (certificate.delta, certificate.shared_over) == (0.1, callback.certificate.shared_over)
    assert certificate.shared_over > 1

    callback, trainer = fitted(tmp_path, loader(POOL), ModelCheckpoint(monitor="val_loss"))
    assert finished(callback, trainer).shared_over == 1

    callback, trainer = fitted(tmp_path, loader(TRAIN[0].clone()))
    assert "training_data" in [caveat.code for caveat in finished(callback, trainer, TRAIN[1]).caveats]


def test_batches_may_differ_in_their_number_of_steps():
    logits, labels = map(torch.tensor, sequences(1200))
    batches = [logits[:600], logits[600:, :3]]
    callback = SSRCPSCallback(EarlyExit(marginal=True, loss="net"), alpha=0.03, unlabeled=batches)
    trainer = pl.Trainer(callbacks=[callback], **QUIET)
    trainer.predict(Passive(), batches[:1])
    assert finished(callback, trainer, labels).certified


@pytest.mark.parametrize("precision", ["32-true", "bf16-true"])
def test_it_can_begin_and_end_on_trainers_that_never_ran(precision, tmp_path):
    weights = fitted(tmp_path, None)[1].lightning_module.state_dict()

    def new_process():
        callback, model = SSRCPSCallback(TASK, alpha=0.3, unlabeled=loader(POOL)), Model()
        model.load_state_dict(weights)
        return callback, pl.Trainer(callbacks=[callback], precision=precision, **QUIET), model

    callback, trainer, model = new_process()
    labeling = callback.labeling(trainer, budget=150, model=model)
    answered(labeling, TRUTH)
    callback, trainer, model = new_process()
    callback.certify(trainer, labeling, model=model)
    trainer.save_checkpoint(tmp_path / "labeled.ckpt")
    certificate = CertifiedModule.from_checkpoint(tmp_path / "labeled.ckpt", Model()).certificate
    assert (certificate.certified, certificate.precision) == (True, precision)


def test_it_needs_a_task_and_one_unlabeled_loader(tmp_path):
    for unlabeled, task, message in [(None, TASK, "one unlabeled loader"), (loader(POOL), None, "a `task`")]:
        callback, trainer = fitted(tmp_path, unlabeled, task=task)
        with pytest.raises(ValueError, match=message):
            callback.labeling(trainer, budget=100)
