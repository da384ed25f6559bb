"""Tests of one candidate threshold from its losses."""

from dataclasses import replace
from functools import partial

from lightning_ssrcps.bounds.checks import check_between
from lightning_ssrcps.methods import auto, binary, blocks, labeled
from lightning_ssrcps.methods.base import Method

METHODS = {
    method.name: method
    for method in [
        Method("auto", auto.auto, imputation="expected", shortcut=auto.shortcut),
        Method("labeled", labeled.labeled, imputation="none", shortcut=labeled.shortcut),
        Method("binary", binary.binary, needs_binary=True),
        Method("wsr", blocks.wsr),
        Method("wsr-split", blocks.wsr_split),
        Method("clt", blocks.clt, guarantee="asymptotic"),
        Method("clt++", blocks.clt_tuned, guarantee="asymptotic"),
        Method("imputed", labeled.imputed, guarantee="none"),
    ]
}


def get_method(name: str, delta_split: float | None = None) -> Method:
    if not isinstance(name, str) or name not in METHODS:
        raise ValueError(f"Unknown method {name!r}. Use one of: {', '.join(METHODS)}.")
    if delta_split is None:
        return METHODS[name]
    if name != "binary":
        raise ValueError(f'`delta_split` applies to method="binary" only. Leave it out for {name!r}.')
    check_between("delta_split", delta_split)
    return replace(METHODS[name], test=partial(binary.binary, split=delta_split))
