"""Writing an ONNX file: the model's graph and the rule's, joined, and tried before they are certified."""

import copy
import os
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_flatten_with_path, tree_leaves, tree_unflatten

from lightning_ssrcps.caveats import Caveat
from lightning_ssrcps.certificate import Certificate
from lightning_ssrcps.errors import warn
from lightning_ssrcps.inference.files import onnx_files
from lightning_ssrcps.inference.files.onnx_files import OnnxModel, open_session, opset_of, require, run
from lightning_ssrcps.inference.model_outputs import SAME_FUNCTION, agree

OPSET = 20
# The name of a graph's output, by what the rule delivers.
OUTPUT_NAMES = {"set_size": "sets", "width": "intervals", "flagged": "flags", "accepted": "answers"}
ROUNDING = 1e-5  # two runtimes may decide otherwise where a score is this close to the threshold


class _OfTensors(nn.Module):
    """A function of nested arguments, as one of their tensors in a row, which every exporter takes."""

    def __init__(self, function: Callable[..., Any], inputs: Sequence[Any], named: Mapping[str, Any]) -> None:
        super().__init__()
        self.function, self.training = function, False
        found, self.structure = tree_flatten_with_path((tuple(inputs), dict(named)))
        self.constants = {i: leaf for i, (_, leaf) in enumerate(found) if not isinstance(leaf, Tensor)}
        self.names = [_name(path) for path, leaf in found if isinstance(leaf, Tensor)]

    def nested(self, *tensors: Tensor) -> Any:
        rest, count = iter(tensors), self.structure.num_leaves
        leaves = [self.constants[i] if i in self.constants else next(rest) for i in range(count)]
        inputs, named = tree_unflatten(leaves, self.structure)
        return self.function(*inputs, **named)

    def forward(self, *tensors: Tensor) -> tuple[Tensor, ...]:
        return tuple(tree_leaves(self.nested(*tensors)))


def export_onnx(
    outputs_of: nn.Module,
    model: nn.Module,
    certificate: Certificate,
    path: str | os.PathLike[str],
    example: Any,
    dynamic_dims: Sequence[int],
    options: dict[str, Any],
    half: bool,
) -> None:
    """`outputs_of` calls `model` as serving does. A file at `path` is replaced only by one that is sound."""
    onnx = require("onnx")
    require("onnxscript")
    inputs, named = ((), example) if isinstance(example, Mapping) else (example, {})
    inputs = (inputs,) if isinstance(inputs, Tensor) else tuple(inputs)
    tensors = [leaf.clone() for leaf in tree_leaves((inputs, named)) if isinstance(leaf, Tensor)]
    if not tensors or any(tensor.ndim and len(tensor) < 2 for tensor in tensors):
        raise ValueError(
            "The example needs tensors of two rows or more, or torch fixes the batch size at one."
        )
    network = _OfTensors(outputs_of, inputs, named)
    outputs, options, target = network.nested(*tensors), dict(options), Path(path)
    default_name = next(
        (OUTPUT_NAMES[key] for key in certificate.delivers if key in OUTPUT_NAMES), "prediction"
    )
    (name, *_) = options.pop("output_names", None) or [default_name]

    with tempfile.TemporaryDirectory(dir=target.parent, prefix=f".{target.name}.") as folder:
        draft = Path(folder) / target.name
        if isinstance(model, OnnxModel):
            proto = copy.deepcopy(model.proto)
        else:
            _export_network(network, tensors, draft, dynamic_dims, options)
            proto = onnx.load(draft, load_external_data=False)  # weights over 2 GB are in a second file
        boundary = [entry.name for entry in proto.graph.output]
        _append_rule(proto, certificate, outputs, name)
        draft.write_bytes(proto.SerializeToString())

        if doubt := _try_out(draft, network, certificate, tensors, dynamic_dims, SAME_FUNCTION[half]):
            caveat = Caveat("unchecked", f"The exported graph was not compared with the model, since {doubt}")
            warn(caveat)
            certificate = replace(certificate, caveats=(*certificate.caveats, caveat))
        del proto.graph.output[:-1]
        proto.metadata_props.add(key=onnx_files.CERTIFICATE_KEY, value=certificate.to_json())
        proto.metadata_props.add(key=onnx_files.OUTPUTS_KEY, value="\n".join(boundary))
        proto.metadata_props.add(key=onnx_files.GRAPH_KEY, value=onnx_files.digest(proto))
        draft.write_bytes(proto.SerializeToString())
        for file in Path(folder).iterdir():
            file.replace(target.with_name(file.name))


def _export_network(
    network: _OfTensors,
    tensors: list[Tensor],
    path: Path,
    dynamic_dims: Sequence[int],
    options: dict[str, Any],
) -> None:
    """By `torch.export`, or else by tracing, which takes recurrent layers of any length."""
    names = list(options.pop("input_names", None) or ())
    names += network.names[len(names) :]
    count, dynamo = len(network(*tensors)), options.pop("dynamo", None)
    options = {"verbose": False, "opset_version": OPSET, **options, "input_names": names}
    options["output_names"] = [f"model_output_{index}" for index in range(count)]
    free = [[dim for dim in dynamic_dims if dim < tensor.ndim] for tensor in tensors]
    failure = None
    if dynamo is not False:
        try:
            shapes = [dict.fromkeys(dims, torch.export.Dim.DYNAMIC) for dims in free]
            _by_export(network, tensors, shapes, options).save(path)
            return
        except Exception as error:
            if dynamo:
                raise
            failure = error
    options.setdefault("dynamic_axes", dict(zip(names, free, strict=False)))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of what a trace may get wrong, which the trial looks for
            torch.onnx.export(network, tuple(tensors), str(path), dynamo=False, **options)
    except Exception as error:
        raise (failure or error) from None


def _by_export(module: nn.Module, tensors: list[Tensor], shapes: list[Any], options: dict[str, Any]) -> Any:
    exported = torch.export.export(module, tuple(tensors), dynamic_shapes=(tuple(shapes),), strict=False)
    return torch.onnx.export(exported, dynamo=True, **options)


def _append_rule(proto: Any, certificate: Certificate, outputs: Any, name: str) -> None:
    """The rule reads the model's outputs by name, so that a quantized copy can be cut there again."""
    onnx, graph = require("onnx"), proto.graph
    tensors = [tensor.detach().cpu().clone() for tensor in tree_leaves(outputs)]
    shapes = [dict.fromkeys(range(tensor.ndim), torch.export.Dim.AUTO) for tensor in tensors]
    options = {"verbose": False, "opset_version": opset_of(proto)}
    rule = _by_export(_OfTensors(certificate.predict, [outputs], {}), tensors, shapes, options).model_proto
    if opset_of(rule) != opset_of(proto):
        raise ValueError(
            f"The rule cannot be exported in opset {opset_of(proto)}. Leave `opset_version` out."
        )
    rule = onnx.compose.add_prefix(rule, "rule/")

    def link(source: str, target: str) -> Any:
        return onnx.helper.make_node("Identity", [source], [target], f"rule/{target}")

    graph.node.extend(link(a.name, b.name) for a, b in zip(graph.output, rule.graph.input, strict=True))
    graph.node.extend([*rule.graph.node, link(rule.graph.output[0].name, name)])
    graph.initializer.extend(rule.graph.initializer)
    graph.output.append(rule.graph.output[0])
    graph.output[-1].name = name
    for dim in graph.output[-1].type.tensor_type.shape.dim:
        dim.ClearField("dim_param")  # the rule's names for sizes are not the model's
    proto.functions.extend(rule.functions)
    domains = {entry.domain for entry in proto.opset_import}
    proto.opset_import.extend(entry for entry in rule.opset_import if entry.domain not in domains)
    proto.ir_version = max(proto.ir_version, rule.ir_version)
    graph.ClearField("value_info")  # quantizers transpose weights, and then trip over their noted shapes
    for node in graph.node:  # torch notes a stack trace on each, with the paths of this machine
        node.ClearField("metadata_props")


def _try_out(
    path: Path,
    network: _OfTensors,
    certificate: Certificate,
    example: list[Tensor],
    dynamic_dims: Sequence[int],
    tolerance: float,
) -> str | None:
    """Raise if the graph's outputs or decisions are not the model's. Returns why it could not tell, if so."""
    try:
        session = open_session(str(path))
        run(session, example)
    except Exception as error:
        return f"it could not be run here: {str(error)[:300]}"
    for tensors in _trials(example, dynamic_dims):
        try:
            expected, structure = tree_flatten(network.nested(*tensors))
        except Exception:  # the model does not take this size either
            continue
        try:
            *found, decisions = run(session, tensors)
        except Exception as error:
            raise _differs("does not run", tensors) from error
        if not agree(found, expected, tolerance):
            if not agree(network(*tensors), expected, tolerance):
                return "the model's outputs are random."
            raise _differs("gives other outputs than the model", tensors)
        if not _decides_alike(certificate, found, structure, decisions):
            raise _differs("decides otherwise than the rule", tensors)
    return None


def _trials(example: list[Tensor], dynamic_dims: Sequence[int]) -> Iterator[list[Tensor]]:
    """The example, and then one longer in each free dimension, since an exporter may have fixed a size."""
    yield example
    for dim in dynamic_dims:
        yield [torch.cat([x, x.narrow(dim, 0, 1)], dim) if dim < x.ndim else x for x in example]


def _decides_alike(
    certificate: Certificate, outputs: list[Tensor], structure: Any, decisions: Tensor
) -> bool:
    if certificate.task.loss_kind.randomized:
        return True
    matches = torch.zeros(decisions.shape, dtype=torch.bool)
    for factor in (1, 1 - ROUNDING, 1 + ROUNDING):
        nudged = [x * factor if x.is_floating_point() else x for x in outputs]
        expected = certificate.predict(tree_unflatten(nudged, structure))
        if expected.shape != decisions.shape:
            return False
        matches |= torch.isclose(expected.double(), decisions.double(), ROUNDING, ROUNDING, equal_nan=True)
    return bool(matches.all())


def _differs(how: str, tensors: list[Tensor]) -> ValueError:
    return ValueError(
        f"The exported graph {how} on inputs of shape {[list(x.shape) for x in tensors]}, so no file was "
        "written. The exporter got some layer wrong. Try `dynamo=False`, or write that layer another way."
    )


def _name(path: Any) -> str:
    """A keyword names its input. Others are named by their places, as in `inputs_0`."""
    kind, *rest = (getattr(key, "key", getattr(key, "idx", getattr(key, "name", ""))) for key in path)
    return "_".join(map(str, rest if kind else ["inputs", *rest]))
