"""Checks, at each call, that what is being served is what was certified."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor, nn

from lightning_ssrcps.certificate import Certificate
from lightning_ssrcps.certificate.route import Form
from lightning_ssrcps.errors import warn
from lightning_ssrcps.inference.hooks import users_hooks
from lightning_ssrcps.inference.model_outputs import form_of

USE_BATCHES = "Call `predict_batch(batch)` with a batch as the loader gives it."


def bare_call_is_certified(certificate: Certificate) -> bool:
    """Whether calibration showed that the model, called on a batch's inputs, gives the certified outputs."""
    return certificate.route is not None and all(caveat.code != "bare_call" for caveat in certificate.caveats)


def bare_call_is_doubted(certificate: Certificate, model: nn.Module, datamodule: Any) -> bool:
    # Format 1 did not record whether the two were compared. A certificate from `certify` met no hooks.
    is_format_1 = (
        certificate.route is None and certificate.fingerprint is not None and not certificate.tensors
    )
    if is_format_1 and users_hooks(model, datamodule):
        return True
    return any(caveat.code == "bare_call" for caveat in certificate.caveats)


def warn_unless_bare_call_is_certified(certificate: Certificate, model: nn.Module, datamodule: Any) -> None:
    if bare_call_is_doubted(certificate, model, datamodule):
        warn(
            "This call skips the hooks that calibration went through, and was not shown to give the "
            f"certified outputs, so the guarantee may not cover it. {USE_BATCHES}"
        )


def check_bare_call(
    certificate: Certificate,
    model: nn.Module,
    datamodule: Any,
    inputs: Sequence[Any],
    named: Mapping[str, Any],
) -> None:
    warn_unless_bare_call_is_certified(certificate, model, datamodule)
    layout = certificate.route.layout if certificate.route else None
    if not layout or layout.passing in ("whole", "unpacked"):
        return
    certified: Sequence[Any] = layout.inputs
    if layout.passing == "keywords" and layout.size is not None:
        certified, named = layout.inner, {name: value for name, value in named.items() if name != "labels"}
        if not certified:  # format 2 did not record them
            return
    given = [*inputs, *(value for name, value in named.items() if name != layout.label)]
    # Only tensors are counted: a flag such as `return_dict=True` is no input.
    tensors = [value for value in given if isinstance(value, Tensor)]
    if len(given) < len(certified) or len(tensors) > len(certified):
        warn(
            f"This call has {len(given)} input(s), but the model was certified on {list(certified)} of "
            f"each batch, so the guarantee may not cover it. {USE_BATCHES}"
        )


def check_hooks(certificate: Certificate, hooks: tuple[str, ...]) -> None:
    if certificate.route is None or hooks == certificate.route.hooks:
        return
    if not hooks and bare_call_is_certified(certificate):  # the missing ones were shown to change nothing
        return
    remedy = "Serve the class that was certified."
    if any(name.startswith("datamodule.") for name in {*hooks} ^ {*certificate.route.hooks}):
        remedy = "Give the wrapper the DataModule that calibration used, as `datamodule=`."
    raise ValueError(
        f"Calibration went through the hooks {list(certificate.route.hooks)}, but here a batch would go "
        f"through {list(hooks)}. {remedy}"
    )


def check_form(certificate: Certificate, outputs: Any) -> None:
    """Sizes may differ, as those of images and sequences do. The task checks the number of classes."""
    found = form_of(outputs)
    if certificate.route is None:
        wrong = isinstance(outputs, tuple) and not found  # such as (loss, accuracy)
    else:
        wrong = not _alike(found, certificate.route.form)
    if wrong:
        expected = _in_words(certificate.route.form) if certificate.route else "a row for each example"
        raise ValueError(
            f"The model returned {_in_words(found)}, but the certificate is for {expected}. If `forward` "
            f"does not return the logits, do not call the wrapper on inputs. {USE_BATCHES}"
        )


def _alike(first: Form, second: Form) -> bool:
    """The same dimensions, apart from those of size 1."""
    return len(first) == len(second) and all(
        len(a) == len(b) or len([n for n in a if n != 1]) == len([n for n in b if n != 1])
        for a, b in zip(first, second, strict=True)
    )


def _in_words(form: Form) -> str:
    shapes = [f"[{', '.join(['examples', *map(str, shape)])}]" for shape in form]
    return f"outputs of shape {' and '.join(shapes)}" if shapes else "nothing with a row for each example"
