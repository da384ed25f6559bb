"""Early exit: the task, and how it reads a model's steps."""

from lightning_ssrcps.tasks.early_exit.outputs import Exit
from lightning_ssrcps.tasks.early_exit.task import EarlyExit

__all__ = ["EarlyExit", "Exit"]
