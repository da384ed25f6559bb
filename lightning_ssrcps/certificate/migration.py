"""Bringing the JSON of an earlier release up to the present format. The decisions never change."""

from dataclasses import replace
from typing import Any

from lightning_ssrcps.caveats import Caveat
from lightning_ssrcps.tasks.base import Task

# Format 1 stored only a caveat's text. These phrases are frozen with it.
FORMAT_1_PHRASES = {
    "Selection:": "selection",
    "Group ": "safe_group",
    "No group is certified": "safe_group",
    "Stale:": "stale",
    "The labeled calibration data includes training": "training_data",
    "The unlabeled calibration data includes training": "training_data",
    "The labeled and unlabeled data share examples": "overlap",
    "Every example of a calibration loader": "copies",
    "limit_val_batches cut": "cut_short",
    "The model's outputs on the labeled and the unlabeled data": "drift",
    "The method takes imputed labels": "no_guarantee",
    "The method relies on the central limit": "asymptotic",
    "Several labeled loaders": "pooled",
    "In half precision": "rounding",
    "`ssrcps_step` and `forward` give different outputs": "bare_call",
}


def upgrade(data: dict[str, Any]) -> dict[str, Any]:
    """A certificate's data in the present format. What an earlier format did not record is left empty."""
    if data["format_version"] == 1:
        data = _from_format_1(data)
    if data["format_version"] == 2:
        data = {"columns": None, "sampling": None} | data | {"format_version": 3}
    return data


def _format_1_code(text: str) -> str:
    for opening, code in FORMAT_1_PHRASES.items():
        if text.startswith(opening):
            return code
    return "repeats" if "texts repeat an earlier one" in text else "other"


def upgrade_callback_state(state: dict[str, Any], name: str) -> dict[str, Any]:
    """Format 1 kept the text of each selection caveat, which named the metric that was watched."""
    if "watchers" in state:
        return state
    watchers = [{"text": text, "own_metric": f"'{name}/" in text} for text in state["selection"]]
    return state | {"watchers": watchers, "ledger": {}}


def may_hide_selection(callback_state: dict[str, Any]) -> bool:
    """Format 1 kept no record of a selection that `planned_validations` paid for."""
    return callback_state.get("selection") == []


def upgrade_pickled(state: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a certificate that any release pickled, without those that have a default."""
    if state["format_version"] > 1:
        return state
    caveats = tuple(Caveat(_format_1_code(text), text) for text in state["caveats"])
    return state | {"caveats": caveats, "task": _task_as_promised(state["task"])}


def _task_as_promised(task: Any) -> Any:
    """`_as_promised`, for a task that is an object already."""
    if isinstance(task, tuple):
        return tuple(map(_task_as_promised, task))
    if not isinstance(task, Task):
        return task
    changes = {
        name: _task_as_promised(getattr(task, name)) for name in ("task", "also") if hasattr(task, name)
    }
    if getattr(task, "control", None) == "fnr":
        changes["count_empty"] = True
    return replace(task, **changes)  # type: ignore[type-var]


def _from_format_1(data: dict[str, Any]) -> dict[str, Any]:
    added: dict[str, Any] = {
        "caveat_codes": [_format_1_code(text) for text in data.get("caveats", [])],
        "cutoff": None,
        "delivers": {},
        "disagreement": None,
        "probabilities": None,
        "profile": None,
        "route": None,
        "tensors": {},
    }
    return added | data | {"format_version": 2, "task": _as_promised(data["task"])}


def _as_promised(task: Any) -> Any:
    """In format 1, MultiLabel("fnr") took an example with no positives for a success, wrapped or not."""
    if isinstance(task, list):
        return [_as_promised(item) for item in task]
    if not isinstance(task, dict):
        return task
    settings = {name: _as_promised(value) for name, value in task.items()}
    if task.get("type") == "MultiLabel" and task.get("control") == "fnr":
        settings["count_empty"] = True
    return settings
