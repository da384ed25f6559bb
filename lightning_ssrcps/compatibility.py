"""What programs and pickles of earlier releases name, and where it is now."""

import sys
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
    "tasks.sets_by_class": "tasks.per_class",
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
