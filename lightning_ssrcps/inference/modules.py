"""Modules that apply a certificate to a model."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar, Self

from torch import Tensor, nn

from lightning_ssrcps.certificate import Certificate
from lightning_ssrcps.errors import warn
from lightning_ssrcps.inference.calling import (
    cast_inputs,
    evaluating,
    in_precision,
    model_outputs,
    network_of,
)
from lightning_ssrcps.inference.checkpoints import (
    Path,
    check_weights,
    load_weights,
    read_checkpoint,
    stored_certificate,
)
from lightning_ssrcps.inference.stepwise import Reader, has_steps, read_all
from lightning_ssrcps.tasks.base import Task
from lightning_ssrcps.tasks.early_exit import Exit


class Wrapper(nn.Module):
    """A model and its certificate. It runs as it was calibrated: in eval mode, and in the same precision."""

    stepwise: ClassVar[bool]

    def __init__(
        self,
        model: nn.Module,
        certificate: Certificate | None = None,
        *,
        name: str | None = None,
        allow_stale: bool = False,
    ) -> None:
        super().__init__()
        _check_model(model)
        if not isinstance(certificate, Certificate | None):
            raise TypeError(
                f"Expected a Certificate, got {certificate!r:.80}. For a file, use `from_checkpoint`."
            )
        self.model = model
        self.name = name
        self.certificate: Certificate | None = None
        self._raw = False
        if certificate is not None:
            self._check_task(certificate.task)
            self.certificate = check_weights(
                certificate, model.state_dict(), allow_stale, "The model's weights"
            )

    @classmethod
    def from_checkpoint(
        cls,
        path: Path,
        model: nn.Module,
        name: str | None = None,
        *,
        allow_stale: bool = False,
        task: Task | None = None,
    ) -> Self:
        """Load a checkpoint's weights into `model`, and wrap it. The options are `load_certificate`'s."""
        _check_model(model)
        checkpoint = read_checkpoint(path)
        certificate, inner = stored_certificate(checkpoint, name, path)
        certificate = certificate.with_task(task)
        cls._check_task(certificate.task)
        if certificate.caveats or not certificate.certified:  # whoever deploys it may not have seen the run
            warn(f"Read the certificate of {path} before you rely on it.\n{certificate}")
        # Checked before loading too, so that a refusal leaves the model as it was.
        certificate = check_weights(
            certificate, checkpoint["state_dict"], allow_stale, f"The weights in {path}"
        )
        load_weights(model, checkpoint["state_dict"])
        served = cls(model, certificate, allow_stale=allow_stale).eval()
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
        if self._raw:
            return model_outputs(self.model, *inputs, **named)
        with self._serving() as certificate:
            inputs, named = cast_inputs((inputs, named), certificate.precision)
            return self._decide(certificate, inputs, named)

    def _decide(self, certificate: Certificate, inputs: Any, named: Any) -> Any:
        with raw_outputs(self.model):
            return certificate.predict(model_outputs(self.model, *inputs, **named))

    @contextmanager
    def _serving(self) -> Iterator[Certificate]:
        if self.certificate is None:
            raise RuntimeError(
                f"This {type(self).__name__} has no certificate for its present weights. It gets one after a "
                "validation with an SSRCPSCallback, or from `from_checkpoint` on the whole module. For "
                "logits, as in training and validation steps, call `.model`."
            )
        with evaluating(self.model), in_precision(self.model, self.certificate.precision):
            yield self.certificate


class CertifiedModule(Wrapper):
    """Returns the certified rule's prediction, such as boolean sets [batch, classes], in place of logits.

    Args:
        model: it must have the certified weights, unless `allow_stale` is set.
        certificate: leave it out inside a LightningModule, where the callback supplies it.
        name: with several callbacks, the one to take the certificate from.
    """

    stepwise = False


class EarlyExitModule(Wrapper):
    """Returns an `Exit`, and stops computing each row once it halts. It takes `CertifiedModule`'s arguments.

    The model follows `StepModel`. One that does not is run in full, with the same decisions and a warning.
    """

    stepwise = True

    def stream(self) -> "Stream":
        """Start on a batch whose steps arrive one at a time."""
        if not hasattr(network_of(self.model), "read_step"):
            raise TypeError("To read a stream the model needs the methods `read_step` and `step_logits`.")
        return Stream(self)

    def _decide(self, certificate: Certificate, inputs: Any, named: Any) -> Exit:
        if has_steps(network_of(self.model)):
            return read_all(self._reader(certificate), *inputs, **named)
        warn("Early exit saves no work here: give the model `split_steps`, `read_step` and `step_logits`.")
        return super()._decide(certificate, inputs, named)

    def _reader(self, certificate: Certificate) -> Reader:
        assert isinstance(certificate.cutoff, tuple)
        return Reader(network_of(self.model), certificate.cutoff, certificate.check_classes)


class Stream:
    """A batch of live inputs, from `EarlyExitModule.stream`."""

    def __init__(self, module: EarlyExitModule) -> None:
        self._module = module
        with module._serving() as certificate:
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
            with self._module._serving() as certificate:
                self._reader.feed(cast_inputs(chunk, certificate.precision), last)
        result = self._reader.result
        return None if result is None or self._reader.live is None else Exit(*(x.clone() for x in result))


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
