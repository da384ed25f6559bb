"""When the calibration data picks the weights, the certificate pays for it or says that it is void."""

from contextlib import suppress
from copy import deepcopy
from fractions import Fraction

import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, LambdaCallback, ModelCheckpoint

from lightning_ssrcps import CertificateWarning, PredictionSets, SSRCPSCallback, certify, load_certificate
from lightning_ssrcps.training.delta_budget import BRANCH, Ledger, divisor_of
from tests.support import quietly, recorded
from tests.training.setups import (
    TEST,
    TRAIN,
    UNLABELED,
    VAL,
    Data,
    Model,
    Stream,
    fit,
    loader,
    notes,
    trainer,
)

COPY = loader(VAL[0].clone(), VAL[1].clone(), batch_size=7)
PART = loader(torch.cat([TEST[0], VAL[0][:40]]), torch.cat([TEST[1], VAL[1][:40]]))


class Plateau(Model):
    def configure_optimizers(self):
        optimizer = super().configure_optimizers()
        scheduler = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "monitor": "val_loss"}}


class Rising(Model):
    """Its monitored loss is lowest at the second validation."""

    def validation_step(self, batch, index):
        self.log("val_loss", float(abs(self.current_epoch - 1)))


def codes(certificate):
    return [caveat.code for caveat in certificate.caveats]


def divisors(callback, found):
    def note(run, module):
        if not run.sanity_checking:
            found.append(callback.certificate.shared_over)

    return LambdaCallback(on_validation_end=note)


@pytest.mark.parametrize(
    ("chooser", "monitor", "options", "result"),
    [
        ("ModelCheckpoint", "val_loss", {}, "shared"),
        ("EarlyStopping", "val_loss", {}, "shared"),
        ("ModelCheckpoint", "val_loss", {"every_n_validations": 2}, "shared"),
        ("ModelCheckpoint", "val_loss", {"labeled": loader(*VAL)}, "shared"),
        ("ModelCheckpoint", "val_loss", {"labeled": COPY}, "shared"),
        ("ModelCheckpoint", "ssrcps/threshold", {"labeled": loader(*TEST)}, "shared"),
        ("ModelCheckpoint", "train_loss", {}, "free"),
        ("ModelCheckpoint", "val_loss", {"labeled": loader(*TEST)}, "free"),
        ("ModelCheckpoint", "val_loss", {"planned_validations": 1, "every_n_validations": 2}, "void"),
        ("ReduceLROnPlateau", "val_loss", {}, "void"),
        ("ReduceLROnPlateau", "val_loss", {"labeled": COPY}, "void"),
        ("ReduceLROnPlateau", "val_loss", {"labeled": PART}, "void"),
        ("ReduceLROnPlateau", "val_loss", {"labeled": loader(*TEST)}, "free"),
    ],
)
def test_selection_is_paid_for_or_disclosed_once(chooser, monitor, options, result, tmp_path):
    others = {
        "ModelCheckpoint": [ModelCheckpoint(tmp_path, monitor=monitor)],
        "EarlyStopping": [EarlyStopping(monitor)],
    }
    callback = SSRCPSCallback(**options)
    with recorded() as messages, notes() as logged:
        fit(callback, *others.get(chooser, []), model=Model() if chooser in others else Plateau())
    certificate = callback.certificate
    assert codes(certificate) == (["selection"] if result == "void" else [])
    assert certificate.shared_over == (3 if result == "shared" else 1)
    assert str(certificate).startswith("Certified") == (result != "void")
    assert ["labeled_dataloader" in message for message in messages] == [True] * (result == "void")
    assert sum("delta is shared" in note for note in logged) == (result == "shared")


def test_the_labeled_hook_is_the_remedy_for_a_plateau():
    class Split(Data):
        def labeled_dataloader(self):
            return loader(*TEST)

    with recorded() as messages:
        trainer(callback := SSRCPSCallback()).fit(Plateau(), datamodule=Split())
    assert (callback.certificate.n_labeled, callback.certificate.caveats, messages) == (200, (), [])


@pytest.mark.parametrize("planned", [None, 4])
def test_the_threshold_is_that_of_the_shared_delta(planned):
    with quietly():
        run = fit(callback := SSRCPSCallback(planned_validations=planned), EarlyStopping("val_loss"))
    model, certificate = run.lightning_module.eval(), callback.certificate
    assert (certificate.delta, certificate.shared_over) == (0.1, planned or 3)
    expected = certify(PredictionSets(), model(VAL[0]), VAL[1], model(UNLABELED), delta=0.1 / (planned or 3))
    assert certificate.threshold == expected.threshold


def test_more_validations_than_planned_void_it():
    with pytest.warns(CertificateWarning, match="more than planned_validations=2"):
        fit(callback := SSRCPSCallback(planned_validations=2), max_epochs=3)
    assert codes(callback.certificate) == ["selection"]


@pytest.mark.parametrize("expected", [1, 2, 7, 30, 100])
def test_the_shares_never_add_up_to_more_than_delta(expected):
    spent = sum(Fraction(1, divisor_of(index, expected)) for index in range(1, 5000))
    assert Fraction(1, 2) < spent <= Fraction(9, 10)
    assert spent * (1 + Fraction(2, BRANCH)) <= 1


@pytest.mark.parametrize(
    ("options", "count"),
    [({"max_epochs": 4}, 4), ({"val_check_interval": 1}, 6), ({"max_epochs": -1, "max_steps": 12}, 4)],
)
def test_a_known_number_of_validations_is_shared_equally(options, count, tmp_path):
    callback, found = SSRCPSCallback(), []
    with quietly():
        fit(callback, ModelCheckpoint(tmp_path, monitor="val_loss"), divisors(callback, found), **options)
    assert found == [divisor_of(1, count)] * count


def test_a_run_of_unknown_length_stays_within_delta():
    callback, found = SSRCPSCallback(), []
    stream = torch.utils.data.DataLoader(Stream(*TRAIN), batch_size=2)
    options = {"max_epochs": 1, "val_check_interval": 1}
    with quietly():
        run = trainer(callback, EarlyStopping("val_loss", patience=99), divisors(callback, found), **options)
        run.fit(Model(), stream, loader(*VAL, batch_size=101))
    assert len(found) == 48
    assert sum(1 / divisor for divisor in found) < 0.9
    assert codes(callback.certificate) == []


@pytest.mark.parametrize("picked", [False, True])
def test_a_resumed_run_goes_on_spending_and_pays_for_a_picked_start(picked, tmp_path):
    def run(epochs, path=None):
        callback, found = SSRCPSCallback(), []
        savers = ModelCheckpoint(tmp_path, "best", monitor="val_loss"), ModelCheckpoint(tmp_path, "plain")
        with quietly():
            job = trainer(callback, *savers, divisors(callback, found), max_epochs=epochs)
            job.fit(Rising(), datamodule=Data(), ckpt_path=path)
        assert codes(callback.certificate) == []
        return found

    assert run(4) == [5] * 4
    (tmp_path / ("best.ckpt" if picked else "plain.ckpt")).rename(tmp_path / "moved.ckpt")
    assert run(6, tmp_path / "moved.ckpt") == ([BRANCH * 5 * 5] * 4 if picked else [80, 80])


@pytest.mark.parametrize(
    ("losses", "keeps_journal", "expected"),
    [
        (range(12, 0, -1), True, [15, 15 * 4, 15 * 4**2, 15 * 4**3]),
        ([9, 8, 9, *range(7, -2, -1)], True, [15, 17 * 4, 17 * 4**2, 17 * 4**3]),
        (range(12, 0, -1), False, [15, 3600, 576_000, 46_080_000]),
    ],
)
def test_three_preemptions_cost_only_the_choices_that_the_data_had(losses, keeps_journal, expected, tmp_path):
    class Scripted(Model):
        def validation_step(self, batch, index):
            self.log("val_loss", float(losses[self.current_epoch]))

    def preempt(run, module):
        if len(found) == 3 and part < 3:
            raise InterruptedError

    for part, divisor in enumerate(expected):
        callback, found = SSRCPSCallback(method="labeled"), []
        saver = ModelCheckpoint(tmp_path, monitor="val_loss", save_last=True)
        others = divisors(callback, found), LambdaCallback(on_train_epoch_start=preempt)
        run = trainer(callback, saver, *others, max_epochs=12, limit_train_batches=1, num_sanity_val_steps=0)
        with quietly(), suppress(InterruptedError):
            batches = loader(*VAL, batch_size=101)
            run.fit(Scripted(), loader(*TRAIN), batches, ckpt_path=tmp_path / "last.ckpt" if part else None)
        assert (set(found), codes(callback.certificate)) == ({divisor}, [])
        journals = list(tmp_path.glob(".*.json"))
        assert len(journals) == (part < 3)
        if journals and not keeps_journal:
            journals[0].write_text("{")


@pytest.mark.parametrize("lengths", [(3, 3, 3, 99), (1, 0, 5, 2, 99), (7, 7, 99), (2, 2, 2, 2, 2, 2)])
def test_the_shares_of_all_runs_that_the_data_could_pick_stay_within_delta(lengths):
    def spent(ledger, epoch, saved, lengths):
        """By this part of a run of 8 epochs, and by all that follows each pick after its interruption."""
        total, saved = Fraction(0), [*saved]
        for done in range(epoch + 1, min(epoch + lengths[0], 8) + 1):
            ledger.count += 1
            ledger.validate(f"{done}", None)
            total += Fraction(1, ledger.divisor)
            saved.append((deepcopy(ledger), done))
        for checkpoint, done in saved if lengths[1:] else ():
            resumed = deepcopy(checkpoint)
            resumed.picked = True
            resumed.begin(f"{done}", True, 8 - done, ledger)
            total += spent(resumed, done, [(checkpoint, done)], lengths[1:])
        return total

    (first := Ledger()).begin("0", False, 8)
    assert Fraction(1, 3) < spent(first, 0, [], lengths) <= Fraction(9, 10)


@pytest.mark.parametrize("every", [1, 3])
def test_a_picked_checkpoint_keeps_its_share_until_fresh_data_frees_it(every, tmp_path):
    saver = ModelCheckpoint(tmp_path, monitor="val_loss")
    with quietly():
        fit(SSRCPSCallback(every_n_validations=every), saver, model=Rising(), max_epochs=4)
    for labeled, share in [(None, 5), (COPY, 5), (loader(*TEST), 1)]:
        if every == 3 and share == 5:
            with pytest.raises(ValueError, match="no certificate"):
                load_certificate(saver.best_model_path)
        with quietly():
            run = trainer(callback := SSRCPSCallback(labeled=labeled))
            run.validate(Model(), datamodule=Data(), ckpt_path=saver.best_model_path, verbose=False)
        assert (callback.certificate.shared_over, codes(callback.certificate)) == (share, [])


def test_weights_that_no_validation_saw_have_a_share_only_if_the_run_ended_with_them():
    callback = SSRCPSCallback()
    with quietly():
        run = fit(callback, EarlyStopping("val_loss"), max_epochs=-1, max_steps=7)
        assert (callback.certify(run).shared_over, codes(callback.certificate)) == (BRANCH * 4, [])
        run.lightning_module.net[0].weight.data *= 1.01  # as an average of the best checkpoints would be
        assert codes(callback.certify(run)) == ["selection"]


def test_a_checkpoint_picked_without_the_callback_is_marked_unchecked(tmp_path):
    fit(saver := ModelCheckpoint(tmp_path, monitor="val_loss"))
    for labeled, expected in [(None, ["unchecked"]), (loader(*TEST), [])]:
        with quietly():
            run = trainer(callback := SSRCPSCallback(labeled=labeled))
            run.validate(Model(), datamodule=Data(), ckpt_path=saver.best_model_path, verbose=False)
        assert codes(callback.certificate) == expected


def test_the_selection_caveat_of_a_format_1_run_still_follows_it():
    text = "Selection: ModelCheckpoint chooses the weights by 'val_loss', from the calibration data."
    state = {"certificate": None, "wrappers": [], "selection": [text], "validations": 2, "issued": 2}
    (callback := SSRCPSCallback()).load_state_dict(state)
    with quietly():
        trainer(callback).validate(Model(), datamodule=Data(), verbose=False)
    assert (callback.certificate.caveats, codes(callback.certificate)) == ((text,), ["selection"])


def test_weights_picked_beyond_the_plan_have_no_share_when_validated_again(tmp_path):
    saver = ModelCheckpoint(tmp_path, monitor="val_loss")
    with quietly():
        fit(SSRCPSCallback(planned_validations=1), saver, model=Rising(), max_epochs=3)
        run = trainer(callback := SSRCPSCallback())
        run.validate(Model(), datamodule=Data(), ckpt_path=saver.best_model_path, verbose=False)
    assert codes(callback.certificate) == ["selection"]


@pytest.mark.parametrize(("planned", "expected"), [(2, []), (None, ["unchecked"])])
def test_a_format_1_pick_is_covered_only_by_its_plan(planned, expected, tmp_path):
    fit(saver := ModelCheckpoint(tmp_path, monitor="val_loss"))
    checkpoint, callback = torch.load(saver.best_model_path), SSRCPSCallback(planned_validations=planned)
    state = {"certificate": None, "wrappers": [], "selection": [], "validations": 2, "issued": 2}
    checkpoint["callbacks"][callback.state_key] = state
    torch.save(checkpoint, saver.best_model_path)
    with quietly():
        trainer(callback).validate(Model(), datamodule=Data(), ckpt_path=saver.best_model_path, verbose=False)
    assert codes(callback.certificate) == expected
