"""Tasks: each has its candidates, loss, surrogate and prediction rule."""

from lightning_ssrcps.tasks.base import Task as Task
from lightning_ssrcps.tasks.binary_decision import BinaryDecision
from lightning_ssrcps.tasks.custom import CustomRisk, LossMatrix
from lightning_ssrcps.tasks.default_task import infer_task as infer_task
from lightning_ssrcps.tasks.dense import DenseSets
from lightning_ssrcps.tasks.early_exit import EarlyExit
from lightning_ssrcps.tasks.groups import PerGroup
from lightning_ssrcps.tasks.joint import Joint
from lightning_ssrcps.tasks.multilabel import MultiLabel
from lightning_ssrcps.tasks.per_class import PerClass
from lightning_ssrcps.tasks.prediction_sets import PredictionSets
from lightning_ssrcps.tasks.regression import RegressionIntervals
from lightning_ssrcps.tasks.selective import SelectiveClassification

__all__ = [
    "BinaryDecision",
    "CustomRisk",
    "DenseSets",
    "EarlyExit",
    "Joint",
    "LossMatrix",
    "MultiLabel",
    "PerClass",
    "PerGroup",
    "PredictionSets",
    "RegressionIntervals",
    "SelectiveClassification",
]
