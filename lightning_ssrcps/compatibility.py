"""What programs and pickles of earlier releases name, and where it is now."""

import sys
from copy import copy
from dataclasses import replace
from importlib import import_module
from types import ModuleType
from typing import Any

PACKAGE = "lightning_ssrcps"
# A pickle names each class by its module. Here is each module that is gone, and where its classes went.
OLD_PATHS = {
    "inference.checkpoints": "inference.files.checkpoints",
    "inference.memory": "inference.answer_cache",
    "labeling.origin": "certificate.origin",
    "planning": "calibration.planning",
    "profile": "certificate.profile",
    "route": "certificate.route",
    "tasks.cutoffs": "search.thresholds",
    "tasks.early_exit.halting": "tasks.early_exit.outputs",
    "tasks.inputs": "tasks.outputs.checks",
    "tasks.sets_by_class": "tasks.prediction_sets",
    "tasks.settings": "certificate.task_json",
    "training.notices": "training.callback",
    "training.overlap": "training.other_data",
    "training.settings": "reading.settings",
    "training.sharing": "training.delta_budget",
}


class _MovedModule(ModuleType):
    """Imports its successor only once a name is asked of it."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # tools that look through every module ask for `__file__` and the like
            raise AttributeError(name)
        successor = OLD_PATHS[self.__name__.removeprefix(f"{PACKAGE}.")]
        return getattr(import_module(f"{PACKAGE}.{successor}"), name)


def register_old_paths() -> None:
    for path in OLD_PATHS:
        sys.modules.setdefault(f"{PACKAGE}.{path}", _MovedModule(f"{PACKAGE}.{path}"))


# Up to release 0.2, a subclass of a task set these itself. Now it declares `outputs` and `loss_kind`.
OLD_OUTPUTS = ("parse", "main_output", "classes", "features", "looks_like_probabilities")
OLD_LOSS_KIND = {
    "bounds": "bounds",
    "is_binary": "binary",
    "is_monotone": "monotone",
    "is_randomized": "randomized",
    "safe_is_lossless": "safe_is_lossless",
}


def adopt_old_members(task_class: Any) -> None:
    """Declare what a subclass says in the old way. To ignore it could falsify a certificate."""
    methods = [name for name in OLD_OUTPUTS if name in vars(task_class)]
    settings = [name for name in OLD_LOSS_KIND if name in vars(task_class)]

    def outputs(task: Any) -> Any:
        found = copy(super(task_class, task).outputs)
        vars(found).update({name: getattr(task, name) for name in methods})
        return found

    def loss_kind(task: Any) -> Any:
        changes = {OLD_LOSS_KIND[name]: getattr(task, name) for name in settings}
        return replace(super(task_class, task).loss_kind, **changes)

    if methods and "outputs" not in vars(task_class):
        task_class.outputs = property(outputs)
    if settings and "loss_kind" not in vars(task_class):
        task_class.loss_kind = property(loss_kind)
