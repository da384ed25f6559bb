"""ONNX files: the certificate in their metadata, and the model in their graph. They need the `onnx` extra."""

import hashlib
import os
from collections.abc import Iterator, Sequence
from importlib import import_module
from typing import IO, Any

import torch
from torch import Tensor, nn

from lightning_ssrcps.certificate import Certificate
from lightning_ssrcps.inference.weights.checks import stale

CERTIFICATE_KEY, GRAPH_KEY = "ssrcps.certificate", "ssrcps.graph"
OUTPUTS_KEY = "ssrcps.outputs"  # the tensors that the model hands to the rule, one name a line
OPENING = b"\x08"  # protobuf's tag for an ONNX model's first field
LOWEST_OPSET = 18  # that torch exports a rule in


class OnnxModel(nn.Module):
    """The model in an ONNX file, run by ONNX Runtime on the CPU, so that its own outputs can be certified.

    Pass it to `certify_model`. The result's `to_onnx` writes this graph with the new rule and certificate.
    It takes the graph's inputs as tensors, by position or by name, and returns the logits.

    Args:
        path: a file that gives logits, or one from `to_onnx`, which may have been quantized since. The rule
            in such a file is cut off.

    Attributes:
        proto: the graph without a rule, as an `onnx.ModelProto`.
        is_quantized: whether the graph rounds its activations to integers.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        super().__init__()
        onnx = require("onnx")
        try:
            self.proto = onnx.load(path)
        except OSError:
            raise
        except Exception as error:  # protobuf's own
            raise ValueError(f"{os.fspath(path)} is truncated, damaged, or not an ONNX file.") from error
        _cut_off_the_rule(self.proto, os.fspath(path))
        if opset_of(self.proto) < LOWEST_OPSET:
            self.proto = onnx.version_converter.convert_version(self.proto, LOWEST_OPSET)
        self.is_quantized = any("Quantize" in node.op_type for node in self.proto.graph.node)
        self._digest = digest(self.proto)
        self._session = open_session(self.proto.SerializeToString())

    def forward(self, *inputs: Tensor, **named: Tensor) -> Tensor | tuple[Tensor, ...]:
        """The graph's outputs, or only that named "logits" if it has one."""
        names = [entry.name for entry in self._session.get_inputs()]
        if len(inputs) > len(names) or not named.keys() >= {*names[len(inputs) :]}:
            raise TypeError(f"The graph takes {names}, got {len(inputs)} by position and {list(named)}.")
        outputs = run(self._session, [*inputs, *(named[name] for name in names[len(inputs) :])])
        return outputs[0] if len(outputs) == 1 else tuple(outputs)

    def get_extra_state(self) -> str:
        """The graph's hash, which binds a certificate to it."""
        return self._digest

    def set_extra_state(self, state: str) -> None:
        """A graph is not loaded from a `state_dict`. The certificate's check tells if it is another."""


def read_onnx(file: IO[bytes], source: str, allow_stale: bool) -> Certificate:
    """The file's certificate. Quantizers keep the metadata, so the graph is checked against its hash."""
    onnx = require("onnx")
    try:
        model = onnx.load_model_from_string(file.read())
    except Exception as error:  # protobuf's own
        raise ValueError(f"{source} is truncated, damaged, or not an ONNX file.") from error
    metadata = _metadata(model)
    if CERTIFICATE_KEY not in metadata:
        raise ValueError(f"{source} has no certificate. Export the model with `served.to_onnx`.")
    try:
        certificate = Certificate.from_json(metadata[CERTIFICATE_KEY])
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from error
    if metadata.get(GRAPH_KEY) != digest(model):
        remedy = "To certify this file on its own outputs, pass `OnnxModel(path)` to `certify_model`."
        return stale(certificate, f"The graph and weights in {source}", ["graph"], allow_stale, remedy)
    return certificate


def open_session(model: bytes | str) -> Any:
    runtime = require("onnxruntime")
    options = runtime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = torch.get_num_threads(), 4
    return runtime.InferenceSession(model, options, providers=["CPUExecutionProvider"])


def run(session: Any, inputs: Sequence[Tensor]) -> list[Tensor]:
    feed = {entry.name: x.numpy(force=True) for entry, x in zip(session.get_inputs(), inputs, strict=True)}
    return [torch.from_numpy(result) for result in session.run(None, feed)]


def opset_of(model: Any) -> int:
    return next(entry.version for entry in model.opset_import if entry.domain in ("", "ai.onnx"))


def digest(model: Any) -> str:
    return f"sha256:{hashlib.sha256(model.graph.SerializeToString(deterministic=True)).hexdigest()}"


def require(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError as error:
        raise ImportError(
            f'ONNX files need {name}. In a clone of the project, run: pip install ".[onnx]"'
        ) from error


def _metadata(model: Any) -> dict[str, str]:
    return {entry.key: entry.value for entry in model.metadata_props}


def _cut_off_the_rule(model: Any, source: str) -> None:
    graph, metadata = model.graph, _metadata(model)
    if CERTIFICATE_KEY not in metadata:
        outputs = [entry.name for entry in graph.output]
        wanted = ["logits"] if "logits" in outputs else outputs
    else:
        wanted = metadata.get(OUTPUTS_KEY, "").split("\n")
        if not {*wanted} <= {name for node in graph.node for name in node.output}:
            raise ValueError(
                f"{source} does not show where the model ends and its rule begins. Export it again with "
                "`to_onnx`, and quantize it without optimizing the graph first."
            )
    needed, nodes = set(wanted), []
    for node in reversed(graph.node):  # which are in the order of their use
        if not needed.isdisjoint(node.output):
            nodes.append(node)
            needed.update(_read_by(node))
    declared = {entry.name: entry for entry in graph.output}
    untyped = require("onnx").helper.make_empty_tensor_value_info
    kept = {
        "node": nodes[::-1],
        "initializer": [tensor for tensor in graph.initializer if tensor.name in needed],
        "output": [declared.get(name, untyped(name)) for name in wanted],
    }
    for field, items in kept.items():
        graph.ClearField(field)
        getattr(graph, field).extend(items)
    others = {key: value for key, value in metadata.items() if not key.startswith("ssrcps.")}
    require("onnx").helper.set_model_props(model, others)


def _read_by(node: Any) -> Iterator[str]:
    """The branches of an `If` and the body of a `Loop` read the outer graph's tensors too."""
    yield from node.input
    for attribute in node.attribute:
        for graph in (attribute.g, *attribute.graphs):
            for inner in graph.node:
                yield from _read_by(inner)
