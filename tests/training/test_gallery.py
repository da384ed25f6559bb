"""Other people's modules train, certify, and serve from their checkpoints what was certified."""

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint

from lightning_ssrcps import CertifiedModule, CertifiedPredictor, SSRCPSCallback, StaleCertificateError
from tests.support import quietly
from tests.training.gallery import GALLERY
from tests.training.setups import trainer


def train(name, folder):
    style, saver = GALLERY[name], ModelCheckpoint(folder, monitor="val/loss")
    with quietly():
        trainer(SSRCPSCallback(**style.options), saver).fit(style.module(), datamodule=style.data())
    return style, saver.best_model_path


@pytest.mark.parametrize("name", GALLERY)
def test_from_training_to_covered_predictions(name, tmp_path):
    style, path = train(name, tmp_path)
    data = style.data()
    with quietly():
        served = CertifiedModule.from_checkpoint(path, style.module(), datamodule=data)
    assert str(served.certificate).startswith("Certified:")
    assert {caveat.code for caveat in served.certificate.caveats} <= {"bare_call"}  # sound runs stay quiet

    batches = data.predict_dataloader()
    sets = torch.cat([served.predict_batch(batch) for batch in batches])
    labels = torch.cat([data.labels(batch) for batch in batches])
    covered = sets[labels.bool()] if labels.ndim > 1 else sets[range(len(sets)), labels]
    assert 0.89 < covered.float().mean() < 0.97
    assert sets.float().mean() < 0.9

    unlabeled = data.loader(1000, 3, labeled=False)
    assert torch.equal(torch.cat([served.predict_batch(batch) for batch in unlabeled]), sets)
    served.datamodule = None
    assert torch.equal(torch.cat(trainer().predict(CertifiedPredictor(served), datamodule=data)), sets)


def test_most_need_nothing_but_the_callback():
    plain = [
        style for style in GALLERY.values() if not (style.options or hasattr(style.module, "ssrcps_step"))
    ]
    assert (len(plain), len(GALLERY)) == (10, 12)


@pytest.mark.parametrize("change", ["backbone", "scaling", "disabled"])
def test_a_lora_checkpoint_is_bound_to_its_backbone_and_settings(change, tmp_path):
    style, path = train("lora", tmp_path)
    (model := style.module()).configure_model()
    layer = model.net.base_model.model.bert.encoder.layer[0].attention.self.query
    if change == "backbone":
        layer.base_layer.weight.data += 0.01
    elif change == "scaling":
        layer.scaling["default"] *= 64
    else:
        model.net.disable_adapter_layers()
    with pytest.raises(StaleCertificateError, match="base_layer" if change == "backbone" else "adapter"):
        CertifiedModule.from_checkpoint(path, model)
