"""Exported, compiled and traced rules decide as eager ones do, on other inputs than their example."""

from dataclasses import replace

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from onnxruntime.quantization import quantize_dynamic
from torch import nn
from torch.utils._pytree import tree_leaves, tree_map

from lightning_ssrcps import (
    CertifiedModule,
    EarlyExit,
    EarlyExitModule,
    OnnxModel,
    PredictionSets,
    StaleCertificateError,
    certify,
    certify_model,
    load_certificate,
)
from lightning_ssrcps.caveats import Caveat
from lightning_ssrcps.certificate import applying
from lightning_ssrcps.cli import main
from tests.support import classifier, quietly, sequences
from tests.tasks.cases import CASES, Case

pytestmark = pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
LOGITS, LABELS = classifier(3000)
EVERY_TASK = CASES | {
    "lac": Case(PredictionSets(non_empty=True), LOGITS, LABELS, None),
    "aps": Case(PredictionSets("aps", randomized=False), LOGITS, LABELS, None),
    "raps": Case(PredictionSets("raps", randomized=False, non_empty=True), LOGITS, LABELS, None),
    "randomized": Case(PredictionSets("aps"), LOGITS, LABELS, None),
}


class Outputs(nn.Module):
    """Its inputs are its outputs. It is left in training mode, which the wrapper must not record."""

    def __init__(self):
        super().__init__()
        self.noise = nn.Dropout(0.5)

    def forward(self, values, groups=None):
        return self.noise(values) if groups is None else (self.noise(values), groups)


class Every(nn.ModuleList):
    """All the wrappers in one graph, since most of an export's time goes into setting it up."""

    def forward(self, inputs):
        return [served(*own) for served, own in zip(self, inputs, strict=True)]


def rows(start, stop):
    inputs = [tree_map(torch.tensor, case.rows(slice(start, stop))) for case in EVERY_TASK.values()]
    return tuple(own if isinstance(own, tuple) else (own,) for own in inputs)


def exported(module, example):
    shapes, batch = torch.export.ShapesCollection(), torch.export.Dim("batch", max=10**6)
    for tensor in tree_leaves(example):
        shapes[tensor] = {0: batch}
    return torch.export.export(module, (example,), dynamic_shapes=shapes, strict=False)


def by_export(module, example):
    return exported(module, example).module()


def by_compile(module, example):
    if torch.__version__ < "2.7":
        pytest.skip("this torch cannot compile a context manager")
    torch.compiler.reset()
    return torch.compile(module, fullgraph=True, dynamic=True, backend="eager")


def by_trace(module, example):
    return torch.jit.trace(module, (example,), check_trace=False, strict=False)


def by_onnx(module, example):
    program = torch.onnx.export(exported(module, example), dynamo=True, verbose=False)
    session = onnxruntime.InferenceSession(program.model_proto.SerializeToString())

    def run(inputs):
        feed = {
            entry.name: x.numpy() for entry, x in zip(session.get_inputs(), tree_leaves(inputs), strict=True)
        }
        return [torch.from_numpy(result) for result in session.run(None, feed)]

    return run


@pytest.mark.parametrize("way", [by_export, by_compile, by_trace, by_onnx])
def test_every_task_decides_as_eagerly_and_gives_the_safe_answer_for_nan(way):
    with quietly():
        certificates = [
            certify(case.task, case.rows(slice(2000)), case.labels[:2000], alpha=case.alpha)
            for case in EVERY_TASK.values()
        ]
    module = Every(CertifiedModule(Outputs(), certificate) for certificate in certificates)
    inputs, spoiled = rows(2000, 3000), rows(2000, 3000)
    for own in spoiled:
        own[0][7].view(-1)[-1] = torch.nan
    graph = way(module, rows(0, 3))
    results = zip(
        EVERY_TASK, certificates, inputs, module(inputs), graph(spoiled), graph(spoiled), strict=True
    )
    for name, certificate, own, expected, found, again in results:
        safest = replace(certificate, threshold=applying.safest(certificate.task, certificate.threshold))
        safe = CertifiedModule(Outputs(), safest)(*own)
        assert not torch.equal(safe, expected), name
        if name == "randomized":  # it must draw anew each time
            assert not torch.equal(found, again)
            assert 0.83 < found[range(1000), LABELS[2000:]].float().mean() < 0.92
        else:
            expected[7] = safe[7]
            torch.testing.assert_close(found, expected, msg=f"{name} differs")
    assert module[0].model.training


def test_a_quantized_file_is_stale_until_it_is_certified_on_its_own_outputs(tmp_path, capsys):
    model, x = nn.Sequential(nn.Linear(5, 32), nn.Linear(32, 5)), torch.tensor(LOGITS)
    labeled = [(x[:500], torch.distributions.Categorical(logits=30 * model(x[:500])).sample())]
    served = certify_model(PredictionSets(), model, labeled)
    served.to_onnx(path := tmp_path / "model.onnx", x[:2], input_names=["x"])
    assert load_certificate(path) == served.certificate
    session = onnxruntime.InferenceSession(path)
    assert [entry.name for entry in session.get_outputs()] == ["sets"]
    for count in (1, 500):
        assert np.array_equal(session.run(None, {"x": LOGITS[-count:]})[0], served(x[-count:]))
    assert main(["inspect", str(path)]) == 0
    assert "Certified" in capsys.readouterr().out

    quantize_dynamic(path, path, reduce_range=True)  # all eight bits overflow on some CPUs
    with pytest.raises(StaleCertificateError, match="OnnxModel"):
        load_certificate(path)
    with pytest.raises(StaleCertificateError):
        CertifiedModule(OnnxModel(path), served.certificate)
    with quietly():
        again = certify_model(PredictionSets(), OnnxModel(path), labeled)
    assert 0 < (again.model(x) - model(x)).abs().max() < 0.2
    again.to_onnx(path, x[:2])
    assert load_certificate(path) == again.certificate
    assert again.certificate.threshold != served.certificate.threshold
    assert [caveat.code for caveat in again.certificate.caveats] == ["rounding"]
    (sets,) = onnxruntime.InferenceSession(path).run(None, {"x": LOGITS})
    assert np.array_equal(sets, again(x))
    assert list(tmp_path.iterdir()) == [path]

    (graph := onnx.load(path)).ClearField("metadata_props")
    onnx.save(graph, path)
    with pytest.raises(ValueError, match="no certificate"):
        load_certificate(path)


class Pooling(nn.Module):
    def forward(self, x):  # torch exports this sum as a mean
        return nn.functional.avg_pool2d(x.expand(-1, 1, 2, -1), (2, 1), divisor_override=1).flatten(1)


class FixedSize(nn.Module):
    def forward(self, x):  # a trace takes the length for a constant
        return x.flatten(1) * len(x)


@pytest.mark.parametrize(("model", "options"), [(Pooling(), {}), (FixedSize(), {"dynamo": False})])
def test_a_graph_that_computes_something_else_is_not_written(model, options, tmp_path):
    x = torch.tensor(LOGITS)[:, None, None]
    served = CertifiedModule(model, certify(PredictionSets(), LOGITS, LABELS))
    (path := tmp_path / "a.onnx").write_text("earlier")
    with pytest.raises(ValueError, match="other outputs than the model"):
        served.to_onnx(path, x[:2], **options)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def test_an_lstm_exports_with_a_free_length_and_without_its_labels(tmp_path):
    class Tagger(nn.LSTM):
        def forward(self, x, labels=None):
            return 9 * super().forward(x)[0][:, -1]

    x = torch.randn(300, 4, 2)
    batch = {"x": x, "labels": torch.randint(3, (300,))}
    served = certify_model(PredictionSets(), Tagger(2, 3, batch_first=True), [batch], alpha=0.4)
    served.to_onnx(tmp_path / "a.onnx", {key: value[:2] for key, value in batch.items()}, dynamic_dims=(0, 1))
    session, longer = onnxruntime.InferenceSession(tmp_path / "a.onnx"), torch.randn(50, 9, 2)
    assert [entry.name for entry in session.get_inputs()] == ["x"]
    assert np.array_equal(session.run(None, {"x": longer.numpy()})[0], served(longer))
    assert not load_certificate(tmp_path / "a.onnx").caveats


def test_a_path_that_was_not_certified_is_not_exported(tmp_path):
    certificate = certify(PredictionSets(), LOGITS, LABELS)
    served = CertifiedModule(Outputs(), replace(certificate, caveats=(Caveat("bare_call", "Hooks."),)))
    with pytest.raises(ValueError, match="into `forward`"):
        served.to_onnx(tmp_path / "model.onnx", torch.tensor(LOGITS[:2]))


class TwoSteps(nn.Module):
    def split_steps(self, x):
        return x.unbind(dim=1)

    def read_step(self, state, chunk, step):
        return chunk

    def step_logits(self, state, step):
        return state


def test_early_exit_is_refused_as_one_graph_and_still_runs_under_compile():
    x = torch.tensor(sequences(900, steps=2)[0])
    served = EarlyExitModule(TwoSteps(), certify(EarlyExit(), None, None, x))
    for way in (by_export, by_trace, by_compile):
        with pytest.raises(RuntimeError, match="model's steps"):
            way(served, x[:3].clone())(x)
    torch.compiler.reset()
    assert torch.equal(torch.compile(served, backend="eager")(x).step, served(x).step)


@pytest.mark.parametrize("whole", [False, True])
def test_a_dict_of_inputs_exports_with_a_free_batch_size(whole, tmp_path):
    class Named(nn.Module):
        def forward(self, batch=None, **named):
            named = batch or named
            return named["x"] * named["mask"] * named.get("factor", 1)

    x = torch.tensor(LOGITS)
    served = CertifiedModule(Named(), certify(PredictionSets(), x, LABELS))
    example = {"x": x[:2].clone(), "mask": torch.ones(2, 5)}
    served.to_onnx(tmp_path / "a.onnx", (example,) if whole else example | {"factor": 1})
    session = onnxruntime.InferenceSession(tmp_path / "a.onnx")
    names = [entry.name for entry in session.get_inputs()]
    assert whole or names == ["x", "mask"]
    (sets,) = session.run(None, dict(zip(names, [LOGITS, np.ones_like(LOGITS)], strict=True)))
    assert np.array_equal(sets, served.certificate.predict(x))
