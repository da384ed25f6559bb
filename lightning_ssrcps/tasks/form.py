"""Noticing that a rule is given probabilities where it was calibrated on logits, or the reverse."""

from typing import Any

from lightning_ssrcps.errors import warn
from lightning_ssrcps.tasks.base import Task
from lightning_ssrcps.tasks.inputs import sums_to_one

FEW_VALUES = 8  # fewer logits than this may all lie between 0 and 1 by chance
SAMPLE_VALUES = 4096  # looking at more would slow down serving
GIVEN_PROBABILITIES = (
    "These outputs look like probabilities, but the rule reads logits. The guarantee holds only for outputs "
    "of the form that it was calibrated on. Pass the logits, from before the softmax or sigmoid."
)
GIVEN_LOGITS = (
    "The rule was calibrated on probabilities, and these outputs are not probabilities. The guarantee holds "
    "only for outputs of the form that it was calibrated on. Pass probabilities, or calibrate on logits."
)


def check_form(task: Task, outputs: Any, calibrated_on_probabilities: bool | None) -> None:
    """Warn if parsed outputs are not of the form that was calibrated on. None is taken for logits."""
    main = task.main_output(outputs)
    if not len(main):
        return
    rows = slice(max(SAMPLE_VALUES // max(main[0].numel(), 1), 1))
    sample = tuple(part[rows] for part in outputs) if isinstance(outputs, tuple) else outputs[rows]
    given_probabilities = task.looks_like_probabilities(sample)
    if calibrated_on_probabilities:
        if not given_probabilities:
            warn(GIVEN_LOGITS)
    elif given_probabilities and (main.numel() >= FEW_VALUES or (main.numel() > 2 and sums_to_one(main))):
        warn(GIVEN_PROBABILITIES)
