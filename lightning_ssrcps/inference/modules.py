"""Modules that apply a certificate to a model."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from lightning_ssrcps.certificate import Certificate
from lightning_ssrcps.errors import StaleCertificateError, warn
from lightning_ssrcps.inference import call_checks
from lightning_ssrcps.inference.files.checkpoints import (
    Location,
    name_of,
    opened,
    read_checkpoint,
    stored_certificate,
)
from lightning_ssrcps.inference.files.folders import load_model, load_processor, read_folder, write_folder
from lightning_ssrcps.inference.files.onnx_export import export_onnx
from lightning_ssrcps.inference.files.restoring import restore, restore_datamodule
from lightning_ssrcps.inference.hooks import to_device
from lightning_ssrcps.inference.layouts import HOOK, Signature, holds_keywords, without_labels
from lightning_ssrcps.inference.lightning_internals import (
    allow_no_trainer,
    as_in_validation,
    datamodule_of,
    is_a,
    trace_is_starting,
)
from lightning_ssrcps.inference.model_outputs import model_outputs, network_of, unsqueezed
from lightning_ssrcps.inference.modes import (
    cast_inputs,
    default_dtype,
    evaluating,
    in_precision,
    is_half,
    model_device,
)
from lightning_ssrcps.inference.pipeline import Caller, Pipeline
from lightning_ssrcps.inference.shortcut import Shortcut, step_modules_in
from lightning_ssrcps.inference.stepwise import Reader, has_steps, read_all
from lightning_ssrcps.inference.weights.checks import check_again, check_model, outline
from lightning_ssrcps.tasks.base import Task
from lightning_ssrcps.tasks.early_exit import Exit
from lightning_ssrcps.tasks.outputs.arrays import on_device
from lightning_ssrcps.tasks.outputs.checks import is_captured

NO_STEPS = "Early exit saves no work here: give the model `split_steps`, `read_step` and `step_logits`."
CHANGED_LOGITS = (
    "Early exit saves no work here, because the model does not return the logits of one Cascade, or of one "
    "model from `add_exits`, as they are. Move what it does to them into the stages."
)
NO_GRAPH = (
    "Early exit decides what to compute from each row's values, which one fixed graph cannot do. Export or "
    "compile the model's steps, or a cascade's stages, and call them from `read_step` and `step_logits`."
)
CAST_SINCE = (
    "The model was cast to another dtype after it was certified. Cast it first, and certify it again."
)
# torch 2.6 has neither of these.
_is_exporting = getattr(torch.compiler, "is_exporting", bool)
_BREAKS_TAKE_REASONS = hasattr(torch.compiler, "is_exporting")


class Wrapper(nn.Module):
    """A model and its certificate. It runs as it was calibrated: in eval mode, and in the same precision."""

    stepwise: ClassVar[bool]
    # Pickles of earlier releases lack these.
    datamodule: Any = None
    processor: Any = None
    _allow_stale = False
    _outline: list[tuple[Any, ...]] | None = None  # of the weights, when they were last seen to be certified
    _dtypes: list[torch.dtype] | None = None  # of the parameters, if the certificate came with the model

    def __init__(
        self,
        model: nn.Module,
        certificate: Certificate | None = None,
        *,
        name: str | None = None,
        allow_stale: bool = False,
        datamodule: Any = None,
    ) -> None:
        super().__init__()
        check_is_module(model)
        if not isinstance(certificate, Certificate | None):
            raise TypeError(
                f"Expected a Certificate, got {certificate!r:.80}. For a file, use `from_checkpoint`."
            )
        self.model = model
        self.name = name
        self.datamodule = datamodule_of(model) if datamodule is None else datamodule
        self.certificate: Certificate | None = None
        self._raw, self._allow_stale = False, allow_stale
        if certificate is not None:
            self._check_task(certificate.task)
            self.certificate = check_model(certificate, model, allow_stale)
            self._outline = outline(model.modules())
            self._dtypes = [parameter.dtype for parameter in model.parameters()]

    def __dir__(self) -> Iterable[str]:
        if trace_is_starting():  # it goes on to read the model's `trainer`. The traced call undoes this.
            allow_no_trainer(self.model.modules(), True)
        return super().__dir__()

    @classmethod
    def from_checkpoint(
        cls,
        path: Location,
        model: nn.Module,
        name: str | None = None,
        *,
        allow_stale: bool = False,
        task: Task | None = None,
        datamodule: Any = None,
    ) -> Self:
        """Load a checkpoint's weights into `model`, and wrap it. Nothing that the file names is run.

        Args:
            path: a path, a URL that fsspec reads, or a file that is open in binary mode.
            model: a new instance of the module that was certified, or of the network in it that gave the
                outputs. It must already hold any weights that the file leaves out.
            name: the callback's name, if the checkpoint has several certificates.
            allow_stale: serve other weights than the certified ones, with a warning and no guarantee.
            task: the task that was calibrated, if it has functions of your own.
            datamodule: the one whose transfer hooks calibration ran. It gets its saved state back.

        Raises:
            StaleCertificateError: the file's weights, or the model's others, are not the certified ones.
            ValueError: the file holds no readable certificate for this class.
        """
        check_is_module(model)
        source = name_of(path)
        with opened(path) as file:
            checkpoint = read_checkpoint(file, source)
        certificate, inner = stored_certificate(checkpoint, name, source)
        certificate = certificate.with_task(task)
        cls._check_task(certificate.task)
        _read_out(certificate, source)
        certificate = restore(model, checkpoint, certificate, source, allow_stale)
        restore_datamodule(datamodule, checkpoint, source)
        served = cls(model, certificate, allow_stale=allow_stale, datamodule=datamodule).eval()
        for child_name, child in model.named_modules():
            if child_name in inner and isinstance(child, cls):
                child.certificate = served.certificate
        return served

    @classmethod
    def from_pretrained(
        cls,
        folder: str | os.PathLike[str],
        *,
        model_class: Any = None,
        allow_stale: bool = False,
        task: Task | None = None,
    ) -> Self:
        """Load a folder that `save_pretrained` wrote, on the CPU. Its tokenizer, if any, is `processor`.

        Args:
            folder: a local folder. For one on the hub, pass `huggingface_hub.snapshot_download(name)`.
            model_class: the model's class, if it is not one of transformers' own. No code is taken from the
                folder.
            allow_stale: serve a folder that has changed, with a warning and no guarantee.
            task: the task that was calibrated, if it has functions of your own.

        Raises:
            StaleCertificateError: its weights, config, adapter, exits or saved tokenizer have changed.
            ValueError: it holds no readable certificate for this class.
        """
        certificate = read_folder(folder, allow_stale).with_task(task)
        cls._check_task(certificate.task)
        _read_out(certificate, os.fspath(folder))
        served = cls(load_model(folder, certificate, model_class), certificate, allow_stale=allow_stale)
        served.processor = load_processor(folder)
        return served.eval()

    def save_pretrained(self, folder: str | os.PathLike[str], processor: Any = None) -> None:
        """Write an ordinary Hugging Face folder, with the certificate in its `ssrcps.json`.

        The folder is loaded once as a trial, and nothing is written unless that gives the certified model.

        Args:
            folder: it is created if need be. An earlier model in it is replaced, and other files stay.
            processor: the tokenizer or image processor that made the calibration batches. It is saved and
                bound too. By default the one that `from_pretrained` loaded.

        Raises:
            StaleCertificateError: the weights or the config have changed since they were certified.
            TypeError: no Hugging Face model gives the certified outputs.
        """
        processor = self.processor if processor is None else processor
        write_folder(folder, self.model, self._certificate(), processor)

    @classmethod
    def _check_task(cls, task: Task) -> None:
        if task.stepwise != cls.stepwise:
            other = "EarlyExitModule" if task.stepwise else "CertifiedModule"
            raise ValueError(
                f"A certificate for {type(task).__name__} is served by {other}, not {cls.__name__}."
            )

    def forward(self, *inputs: Any, **named: Any) -> Any:
        """The prediction for the model's own arguments, or for a dict of them such as a tokenizer gives.

        No hook runs. The result is that of `Certificate.predict`, with a row for each example.
        """
        if self._raw:
            return model_outputs(self.model, *inputs, **named)
        with self._computing() as certificate:
            inputs, named = self._arguments(certificate, inputs, named)
            if self._reads_steps():
                return self._read_steps(*inputs, **named)
            outputs = self._outputs(lambda: model_outputs(self.model, *inputs, **named))
        return self._decide(outputs, (*inputs, *named.values()))

    def predict_batch(self, batch: Any, dataloader_idx: int = 0) -> Any:
        """The prediction for a batch as its loader gave it, by the path that was certified.

        The batch goes to the model's device, through the transfer hooks of the module and of `datamodule`,
        and through `ssrcps_step` if there is one. It need not hold labels, and is not changed.

        Args:
            batch: in the form that calibration read, with or without its labels.
            dataloader_idx: what the transfer hooks are told.
        """
        with self._serving() as certificate:
            return self._predict_batch(certificate, batch, dataloader_idx)

    def _predict_batch(self, certificate: Certificate, batch: Any, dataloader_idx: int) -> Any:
        layout = certificate.route.layout if certificate.route else None
        caller = Caller(self.model, layout=layout, certified=layout is not None)
        pipeline = Pipeline(caller, self.datamodule, certificate.precision, model_device(self.model))
        call_checks.check_hooks(certificate, pipeline.hooks)
        stepwise = self._reads_steps()
        if stepwise and HOOK in pipeline.hooks:
            # The hook computes every step. It can be passed over only where that was shown to change nothing.
            stepwise = call_checks.bare_call_is_certified(certificate)
            if stepwise:
                pipeline.hooks = ()
            elif not step_modules_in(self.model):
                warn(f"Early exit saves no work through `{HOOK}`. Move what it does into `split_steps`.")
        if stepwise:
            caller.compute = self._read_steps

        staged = as_in_validation(self.model, self.datamodule) if pipeline.hooks else nullcontext()
        with staged:
            if stepwise:
                return pipeline.run(pipeline.prepare(batch, dataloader_idx)).outputs
            outputs = self._outputs(lambda: pipeline.run(pipeline.prepare(batch, dataloader_idx)).outputs)
        return self._decide(outputs, batch)

    def _arguments(
        self, certificate: Certificate, inputs: tuple[Any, ...], named: dict[str, Any]
    ) -> tuple[tuple[Any, ...], dict[str, Any]]:
        """What the model gets in a bare call."""
        layout = certificate.route.layout if certificate.route else None
        if (
            len(inputs) == 1
            and isinstance(inputs[0], Mapping)
            and holds_keywords(inputs[0], self.model, layout)
        ):
            given = without_labels(inputs[0], self.model, layout)
            inputs, named = (), to_device(given, model_device(self.model)) | named
        has_spares = layout is not None and not inputs and named.keys() > {*layout.inputs}
        if has_spares and Signature(self.model).is_from_transformers:  # as a tokenizer may give
            named = without_labels(named, self.model, layout)
        call_checks.check_bare_call(certificate, self.model, self.datamodule, inputs, named)
        return cast_inputs((inputs, named), certificate.precision)

    def _outputs(self, compute: Callable[[], Any]) -> Any:
        return compute()

    def _decide(self, outputs: Any, batch: Any) -> Any:
        return self._certificate().predict(self._in_form(outputs, batch))

    def _in_form(self, outputs: Any, batch: Any) -> Any:
        certificate = self._certificate()
        if certificate.route is not None:
            outputs = unsqueezed(outputs, certificate.route.form, batch)
        call_checks.check_form(certificate, outputs)
        return outputs

    def _reads_steps(self) -> bool:
        return False

    def _read_steps(self, *inputs: Any, **named: Any) -> Exit:
        raise NotImplementedError

    def _certificate(self) -> Certificate:
        if self.certificate is None:
            raise RuntimeError(
                f"This {type(self).__name__} has no certificate for its present weights. It gets one after a "
                "validation with an SSRCPSCallback, or from `from_checkpoint` on the whole module. For "
                "logits, as in training and validation steps, call `.model`."
            )
        return self.certificate

    def _checked_certificate(self) -> Certificate:
        """The certificate, after hashing the weights again."""
        certificate = self._certificate()
        # Format 1 has one hash of a whole module, which says nothing of a wrapper inside it.
        if certificate.tensors or self._dtypes is not None:
            self.certificate = certificate = check_again(certificate, self.model, self._allow_stale)
        return certificate

    @contextmanager
    def _serving(self) -> Iterator[Certificate]:
        certificate, modules, is_eager = self._certificate(), list(self.model.modules()), not is_captured()
        if is_eager and self._outline != outline(modules):
            certificate = self._checked_certificate()
        by_dtypes = not is_eager and not self._allow_stale and self._dtypes is not None  # a graph cannot hash
        if by_dtypes and self._dtypes != [parameter.dtype for parameter in self.model.parameters()]:
            raise StaleCertificateError(CAST_SINCE)
        in_python = not torch.compiler.is_dynamo_compiling()
        if in_python:
            allow_no_trainer(modules, True)
        try:
            with evaluating(self.model), raw_outputs(self.model):
                yield certificate
        finally:
            if in_python:
                allow_no_trainer(modules, False)
            if is_eager:  # what the model does to itself as it runs, it did in calibration too
                self._outline = outline(modules)

    @contextmanager
    def _computing(self) -> Iterator[Certificate]:
        with self._serving() as certificate:  # noqa: SIM117
            with in_precision(self.model, certificate.precision), default_dtype(certificate.precision):
                yield certificate


class CertifiedModule(Wrapper):
    """Returns the certified rule's prediction, such as boolean sets [batch, classes], in place of logits.

    It runs the model as it was calibrated: in eval mode, without gradients, and in the same precision. If the
    weights are later cast, replaced or trained, a call raises `StaleCertificateError`.

    Args:
        model: it must have the certified weights. It may be the network inside the certified module, if
            that gave the outputs as they were.
        certificate: leave it out inside a LightningModule, where the callback supplies it. One from `certify`
            knows no weights, and gets the caveat `unchecked`.
        name: with several callbacks, the one to take the certificate from.
        allow_stale: serve other weights than the certified ones, with a warning and no guarantee.
        datamodule: the one whose transfer hooks `predict_batch` runs. By default that of the model's Trainer.

    Attributes:
        model: the model itself. Call it for logits, as in a training step.
        certificate: the `Certificate` that is applied, or None while a LightningModule trains.
        processor: the tokenizer or image processor that `from_pretrained` found, or None.
    """

    stepwise = False

    def to_onnx(
        self,
        path: str | os.PathLike[str],
        example: Any,
        *,
        dynamic_dims: Sequence[int] = (0,),
        **options: Any,
    ) -> None:
        """Export the model and the rule as one graph, with the certificate in the file's metadata.

        The graph is run on the example first, and nothing is written unless it agrees with the model.

        Args:
            path: the file to write.
            example: the model's arguments for two real rows or more: a tensor, a tuple, or a dict of
                keywords. Labels in a dict are left out.
            dynamic_dims: the dimensions of the inputs that may vary, such as (0, 1) for batches of tokens.
            options: passed to `torch.onnx.export`, such as `input_names` or `dynamo=False`.

        Raises:
            StaleCertificateError: the weights have changed since they were certified.
            ValueError: the graph computes something else than the model does.
        """
        certificate = self._checked_certificate()
        if call_checks.bare_call_is_doubted(certificate, self.model, self.datamodule):
            raise ValueError(
                "A graph holds `forward` alone, which was not shown to give the certified outputs. Move what "
                "the hooks do into `forward`, certify again, and then export."
            )
        layout = certificate.route.layout if certificate.route else None
        if isinstance(example, tuple | list):
            example = tuple(
                without_labels(x, self.model, layout) if isinstance(x, Mapping) else x for x in example
            )
        elif isinstance(example, Mapping):
            example = without_labels(example, self.model, layout)
        half = is_half(self.model, certificate.precision)
        export_onnx(_Outputs(self), self.model, certificate, path, example, dynamic_dims, options, half)


class _Outputs(nn.Module):
    """A wrapper's call, up to where the rule takes over."""

    def __init__(self, served: Wrapper) -> None:
        super().__init__()
        self.served, self.training = served, False

    def train(self, mode: bool = True) -> Self:
        return self  # an exporter sets one mode throughout, and the wrapper sets the right ones itself

    def forward(self, *inputs: Any, **named: Any) -> Any:
        served = self.served
        with served._computing() as certificate:
            inputs, named = served._arguments(certificate, inputs, named)
            outputs = model_outputs(served.model, *inputs, **named)
        return served._in_form(outputs, (*inputs, *named.values()))


class EarlyExitModule(Wrapper):
    """Stops computing each row once it halts. It returns `label`, `step` and `confidence`, each [batch].

    It checks and runs its model as `CertifiedModule` does.

    Args:
        model: a `Cascade`, a model from `add_exits`, or any module with the methods `split_steps`,
            `read_step` and `step_logits`. Another is run in full, with the same decisions and a warning.
        certificate: one for `EarlyExit`. Inside a LightningModule, the callback supplies it.
        name: with several callbacks, the one to take the certificate from.
        allow_stale: serve other weights than the certified ones, with a warning and no guarantee.
        datamodule: the one whose transfer hooks `predict_batch` runs. By default that of the model's Trainer.
    """

    stepwise = True
    _takes_shortcut = True

    def forward(self, *inputs: Any, **named: Any) -> Any:
        """Each row's `Exit`, for the model's own arguments or a dict of them. Steps count from 0."""
        if self._raw or not is_captured():
            return super().forward(*inputs, **named)
        if not torch.compiler.is_dynamo_compiling() or _is_exporting():
            raise RuntimeError(NO_GRAPH)
        # Under torch.compile the loop stays in Python. With fullgraph=True, torch gives this reason.
        torch._dynamo.graph_break(**{"msg": NO_GRAPH} if _BREAKS_TAKE_REASONS else {})
        return super().forward(*inputs, **named)

    def stream(self) -> "Stream":
        """Start on a batch whose steps arrive one at a time. Pass each to the result's `feed`."""
        if not hasattr(network_of(self.model), "read_step"):
            raise TypeError("To read a stream the model needs the methods `read_step` and `step_logits`.")
        return Stream(self)

    def _reads_steps(self) -> bool:
        if has_steps(network_of(self.model)):
            return True
        if not step_modules_in(self.model):
            warn(NO_STEPS)
        return False

    def _outputs(self, compute: Callable[[], Any]) -> Any:
        """A model that returns a `StepModule`'s logits as they are needs no step methods of its own."""
        inner, cutoff = step_modules_in(self.model), self._certificate().cutoff
        assert isinstance(cutoff, tuple)
        if len(inner) == 1 and self._takes_shortcut:
            shortcut = Shortcut(inner[0], cutoff)
            with shortcut.taken():
                outputs = compute()
            if shortcut.gave(outputs):
                return outputs
            self._takes_shortcut = False
        if inner:
            warn(CHANGED_LOGITS)
        return compute()

    def _read_steps(self, *inputs: Any, **named: Any) -> Exit:
        return read_all(self._reader(self._certificate()), *inputs, **named)

    def _reader(self, certificate: Certificate) -> Reader:
        assert isinstance(certificate.cutoff, tuple)
        return Reader(network_of(self.model), certificate.cutoff, certificate.check_classes)


class Stream:
    """A batch of live inputs, from `EarlyExitModule.stream`."""

    def __init__(self, module: EarlyExitModule) -> None:
        self._module = module
        certificate = module._certificate()
        call_checks.warn_unless_bare_call_is_certified(certificate, module.model, module.datamodule)
        self._reader = module._reader(certificate)

    @property
    def done(self) -> bool:
        """Whether every row has halted."""
        return self._reader.done

    def feed(self, chunk: Any, last: bool | Tensor = False) -> Exit | None:
        """Read one step of every row, halted or not.

        Args:
            chunk: what the model's `read_step` takes, for all rows of the batch.
            last: whether all rows end here, or a boolean tensor [batch] that says which do.

        Returns:
            None until a row halts, and then the decisions so far. Rows still being read have step -1.
        """
        if not self.done:
            with self._module._computing() as certificate:
                self._reader.feed(cast_inputs(chunk, certificate.precision), last)
        result = self._reader.result
        if result is None or self._reader.live is None:
            return None
        return on_device(Exit(*(x.clone() for x in result)), self._reader.device)


def _read_out(certificate: Certificate, source: str) -> None:
    """Whoever deploys it may not have seen the run. A bare call warns by itself, if it is ever made."""
    if not certificate.certified or any(caveat.code != "bare_call" for caveat in certificate.caveats):
        warn(f"Read the certificate of {source} before you rely on it.\n{certificate}")


def check_is_module(model: object) -> None:
    if is_a(model, "Pipeline") and isinstance(getattr(model, "model", None), nn.Module):
        raise TypeError(
            "`model` is a transformers pipeline, which returns labels and not logits. Pass `pipeline.model`, "
            "and make the batches with `pipeline.tokenizer` or `pipeline.image_processor`."
        )
    if not isinstance(model, nn.Module):
        raise TypeError(f"`model` must be an instance of nn.Module, got {model!r:.80}.")


@contextmanager
def raw_outputs(model: nn.Module) -> Iterator[None]:
    """Make the wrappers inside `model` pass logits through."""
    wrappers = [module for module in model.modules() if isinstance(module, Wrapper) and not module._raw]
    for wrapper in wrappers:
        wrapper._raw = True
    try:
        yield
    finally:
        for wrapper in wrappers:
            wrapper._raw = False
