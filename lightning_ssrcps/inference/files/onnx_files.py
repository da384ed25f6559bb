"""ONNX files that carry their certificate in their metadata. They need the `onnx` extra."""

import hashlib
import os
from collections.abc import Mapping, Sequence
from importlib import import_module
from pathlib import Path
from typing import IO, Any

import torch
from lightning_utilities import apply_to_collection
from torch import Tensor, nn

from lightning_ssrcps.certificate import Certificate
from lightning_ssrcps.inference.weights.checks import stale

CERTIFICATE_KEY, GRAPH_KEY = "ssrcps.certificate", "ssrcps.graph"
OPENING = b"\x08"  # protobuf's tag for an ONNX model's first field


class _ByName(nn.Module):
    """Takes the example's tensors by position, since torch cannot free the shapes of a `**named`."""

    def __init__(self, module: nn.Module, example: Mapping[str, Any]) -> None:
        super().__init__()
        self.module = module
        self.names = [name for name, value in example.items() if isinstance(value, Tensor)]
        self.constants = {name: value for name, value in example.items() if name not in self.names}

    def forward(self, *tensors: Tensor) -> Any:
        return self.module(**dict(zip(self.names, tensors, strict=True)), **self.constants)


def write_onnx(
    module: nn.Module,
    certificate: Certificate,
    path: str | os.PathLike[str],
    inputs: Any,
    dynamic_dims: Sequence[int],
    options: dict[str, Any],
) -> None:
    onnx = _import("onnx")
    _import("onnxscript")
    options = {"verbose": False, **options}
    if isinstance(inputs, Mapping):
        module = _ByName(module, inputs)
        inputs = tuple(inputs[name] for name in module.names)
        options.setdefault("input_names", module.names)
    inputs = (inputs,) if isinstance(inputs, Tensor) else tuple(inputs)
    shapes: Any = torch.export.ShapesCollection()

    def free(tensor: Tensor) -> None:
        if tensor.ndim and len(tensor) < 2:
            raise ValueError("The example needs two rows or more, or torch fixes the batch size at one.")
        shapes[tensor] = {dim: torch.export.Dim.DYNAMIC for dim in dynamic_dims if dim < tensor.ndim}

    apply_to_collection(inputs, Tensor, free)
    exported = torch.export.export(module, inputs, dynamic_shapes=shapes, strict=False)
    program = torch.onnx.export(exported, dynamo=True, **options)
    assert program is not None
    program.save(path)  # with the weights in a second file, if they are over 2 GB

    model = onnx.load(path, load_external_data=False)
    for node in model.graph.node:  # torch notes a stack trace on each, with the paths of this machine
        node.ClearField("metadata_props")
    model.metadata_props.add(key=CERTIFICATE_KEY, value=certificate.to_json())
    model.metadata_props.add(key=GRAPH_KEY, value=_digest(model))
    Path(path).write_bytes(model.SerializeToString())


def read_onnx(file: IO[bytes], source: str, allow_stale: bool) -> Certificate:
    """The file's certificate. Quantizers keep the metadata, so the graph is checked against its hash."""
    onnx = _import("onnx")
    try:
        model = onnx.load_model_from_string(file.read())
    except Exception as error:  # protobuf's own
        raise ValueError(f"{source} is truncated, damaged, or not an ONNX file.") from error
    metadata = {entry.key: entry.value for entry in model.metadata_props}
    if CERTIFICATE_KEY not in metadata:
        raise ValueError(f"{source} has no certificate. Export the model with `served.to_onnx`.")
    try:
        certificate = Certificate.from_json(metadata[CERTIFICATE_KEY])
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from error
    if metadata.get(GRAPH_KEY) != _digest(model):
        return stale(certificate, f"The graph and weights in {source}", ["graph"], allow_stale)
    return certificate


def _digest(model: Any) -> str:
    return f"sha256:{hashlib.sha256(model.graph.SerializeToString(deterministic=True)).hexdigest()}"


def _import(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError as error:
        raise ImportError(
            f'ONNX files need {name}. In a clone of the project, run: pip install ".[onnx]"'
        ) from error
