"""Modules that apply a certificate to a model."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from lightning_ssrcps.certificate import Certificate
from lightning_ssrcps.errors import warn
from lightning_ssrcps.inference import call_checks
from lightning_ssrcps.inference.cascade import Shortcut, cascades_in
from lightning_ssrcps.inference.files.checkpoints import (
    Location,
    name_of,
    opened,
    read_checkpoint,
    stored_certificate,
)
from lightning_ssrcps.inference.files.onnx_files import write_onnx
from lightning_ssrcps.inference.files.restoring import restore, restore_datamodule
from lightning_ssrcps.inference.layouts import HOOK
from lightning_ssrcps.inference.lightning_internals import allow_tracing, as_in_validation, datamodule_of
from lightning_ssrcps.inference.model_outputs import model_outputs, network_of, unsqueezed
from lightning_ssrcps.inference.modes import (
    cast_inputs,
    default_dtype,
    evaluating,
    in_precision,
    model_device,
)
from lightning_ssrcps.inference.pipeline import Caller, Pipeline
from lightning_ssrcps.inference.stepwise import Reader, has_steps, read_all
from lightning_ssrcps.inference.weights.checks import check_model
from lightning_ssrcps.tasks.base import Task
from lightning_ssrcps.tasks.early_exit import Exit
from lightning_ssrcps.tasks.outputs.arrays import on_device
from lightning_ssrcps.tasks.outputs.checks import is_captured

NO_STEPS = "Early exit saves no work here: give the model `split_steps`, `read_step` and `step_logits`."
CHANGED_CASCADE = (
    "Early exit saves no work here, because the model does not return one Cascade's logits as they are. Move "
    "what it does to them into the stages."
)
NO_GRAPH = (
    "Early exit decides what to compute from each row's values, which one fixed graph cannot do. Export or "
    "compile the model's steps, or a cascade's stages, and call them from `read_step` and `step_logits`."
)
# torch 2.6 has neither of these.
_is_exporting = getattr(torch.compiler, "is_exporting", bool)
_BREAKS_TAKE_REASONS = hasattr(torch.compiler, "is_exporting")


class Wrapper(nn.Module):
    """A model and its certificate. It runs as it was calibrated: in eval mode, and in the same precision."""

    stepwise: ClassVar[bool]
    datamodule: Any = None  # which a pickle of release 0.1 lacks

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
        _check_model(model)
        if not isinstance(certificate, Certificate | None):
            raise TypeError(
                f"Expected a Certificate, got {certificate!r:.80}. For a file, use `from_checkpoint`."
            )
        allow_tracing(model)
        self.model = model
        self.name = name
        self.datamodule = datamodule_of(model) if datamodule is None else datamodule
        self.certificate: Certificate | None = None
        self._raw = False
        if certificate is not None:
            self._check_task(certificate.task)
            self.certificate = check_model(certificate, model, allow_stale)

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
        """Load a checkpoint's weights into `model`, and wrap it. The options are `load_certificate`'s."""
        _check_model(model)
        source = name_of(path)
        with opened(path) as file:
            checkpoint = read_checkpoint(file, source)
        certificate, inner = stored_certificate(checkpoint, name, source)
        certificate = certificate.with_task(task)
        cls._check_task(certificate.task)
        # Whoever deploys it may not have seen the run. A bare call warns by itself, if it is ever made.
        if not certificate.certified or any(caveat.code != "bare_call" for caveat in certificate.caveats):
            warn(f"Read the certificate of {source} before you rely on it.\n{certificate}")
        certificate = restore(model, checkpoint, certificate, source, allow_stale)
        restore_datamodule(datamodule, checkpoint, source)
        served = cls(model, certificate, allow_stale=allow_stale, datamodule=datamodule).eval()
        for child_name, child in model.named_modules():
            if child_name in inner and isinstance(child, cls):
                child.certificate = served.certificate
        return served

    @classmethod
    def _check_task(cls, task: Task) -> None:
        if task.stepwise != cls.stepwise:
            other = "EarlyExitModule" if task.stepwise else "CertifiedModule"
            raise ValueError(
                f"A certificate for {type(task).__name__} is served by {other}, not {cls.__name__}."
            )

    def forward(self, *inputs: Any, **named: Any) -> Any:
        """The prediction for the model's own arguments. No hook runs."""
        if self._raw:
            return model_outputs(self.model, *inputs, **named)
        with self._computing() as certificate:
            call_checks.check_bare_call(certificate, self.model, self.datamodule, inputs, named)
            inputs, named = cast_inputs((inputs, named), certificate.precision)
            if self._reads_steps():
                return self._read_steps(*inputs, **named)
            outputs = self._outputs(lambda: model_outputs(self.model, *inputs, **named))
        return self._decide(outputs, (*inputs, *named.values()))

    def predict_batch(self, batch: Any, dataloader_idx: int = 0) -> Any:
        """The prediction for a batch as its loader gave it, by the path that was certified.

        The batch goes to the model's device, through the transfer hooks of the module and of `datamodule`,
        and through `ssrcps_step` if there is one. It need not hold labels.
        """
        certificate = self._certificate()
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
            elif not cascades_in(self.model):
                warn(f"Early exit saves no work through `{HOOK}`. Move what it does into `split_steps`.")
        if stepwise:
            caller.compute = self._read_steps

        staged = as_in_validation(self.model, self.datamodule) if pipeline.hooks else nullcontext()
        with evaluating(self.model), raw_outputs(self.model), staged:
            if stepwise:
                return pipeline.run(pipeline.prepare(batch, dataloader_idx)).outputs
            outputs = self._outputs(lambda: pipeline.run(pipeline.prepare(batch, dataloader_idx)).outputs)
        return self._decide(outputs, batch)

    def _outputs(self, compute: Callable[[], Any]) -> Any:
        return compute()

    def _decide(self, outputs: Any, batch: Any) -> Any:
        certificate = self._certificate()
        if certificate.route is not None:
            outputs = unsqueezed(outputs, certificate.route.form, batch)
        call_checks.check_form(certificate, outputs)
        return certificate.predict(outputs)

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

    @contextmanager
    def _computing(self) -> Iterator[Certificate]:
        certificate = self._certificate()
        precision = certificate.precision
        with evaluating(self.model), raw_outputs(self.model):  # noqa: SIM117
            with in_precision(self.model, precision), default_dtype(precision):
                yield certificate


class CertifiedModule(Wrapper):
    """Returns the certified rule's prediction, such as boolean sets [batch, classes], in place of logits.

    Args:
        model: it must have the certified weights, unless `allow_stale` is set.
        certificate: leave it out inside a LightningModule, where the callback supplies it.
        name: with several callbacks, the one to take the certificate from.
        datamodule: the one whose transfer hooks `predict_batch` runs. By default that of the model's Trainer.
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
        """Export the model and the rule, with the certificate in the file's metadata.

        Args:
            example: the model's arguments for a few rows: a tensor, a tuple, or a dict of keywords.
            dynamic_dims: the dimensions of the inputs that may vary, such as (0, 1) for batches of tokens.
            options: passed to `torch.onnx.export`, such as `input_names`.
        """
        certificate = self._certificate()
        if call_checks.bare_call_is_doubted(certificate, self.model, self.datamodule):
            raise ValueError(
                "A graph holds `forward` alone, which was not shown to give the certified outputs. Move what "
                "the hooks do into `forward`, certify again, and then export."
            )
        write_onnx(self, certificate, path, example, dynamic_dims, options)


class EarlyExitModule(Wrapper):
    """Returns an `Exit`, and stops computing each row once it halts. It takes `CertifiedModule`'s arguments.

    The model follows `StepModel`. One that does not is run in full, with the same decisions and a warning.
    """

    stepwise = True
    _takes_shortcut = True

    def forward(self, *inputs: Any, **named: Any) -> Any:
        if self._raw or not is_captured():
            return super().forward(*inputs, **named)
        if not torch.compiler.is_dynamo_compiling() or _is_exporting():
            raise RuntimeError(NO_GRAPH)
        # Under torch.compile the loop stays in Python. With fullgraph=True, torch gives this reason.
        torch._dynamo.graph_break(**{"msg": NO_GRAPH} if _BREAKS_TAKE_REASONS else {})
        return super().forward(*inputs, **named)

    def stream(self) -> "Stream":
        """Start on a batch whose steps arrive one at a time."""
        if not hasattr(network_of(self.model), "read_step"):
            raise TypeError("To read a stream the model needs the methods `read_step` and `step_logits`.")
        return Stream(self)

    def _reads_steps(self) -> bool:
        if has_steps(network_of(self.model)):
            return True
        if not cascades_in(self.model):
            warn(NO_STEPS)
        return False

    def _outputs(self, compute: Callable[[], Any]) -> Any:
        """A model that returns a Cascade's logits as they are needs no step methods of its own."""
        cascades, cutoff = cascades_in(self.model), self._certificate().cutoff
        assert isinstance(cutoff, tuple)
        if len(cascades) == 1 and self._takes_shortcut:
            shortcut = Shortcut(cascades[0], cutoff)
            with shortcut.taken():
                outputs = compute()
            if shortcut.gave(outputs):
                return outputs
            self._takes_shortcut = False
        if cascades:
            warn(CHANGED_CASCADE)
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
        """Read one step of every row, halted or not. `last` says which rows, or whether all, end here.

        Returns None until a row halts, then the decisions so far: rows still being read have step -1.
        """
        if not self.done:
            with self._module._computing() as certificate:
                self._reader.feed(cast_inputs(chunk, certificate.precision), last)
        result = self._reader.result
        if result is None or self._reader.live is None:
            return None
        return on_device(Exit(*(x.clone() for x in result)), self._reader.device)


def _check_model(model: object) -> None:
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
