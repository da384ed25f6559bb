"""One rule and its loss a file. Importing a task here lets a certificate's JSON name it."""

from lightning_ssrcps.tasks.base import Task as Task
from lightning_ssrcps.tasks.binary_decision import BinaryDecision as BinaryDecision
from lightning_ssrcps.tasks.custom import CustomRisk as CustomRisk
from lightning_ssrcps.tasks.custom import LossMatrix as LossMatrix
from lightning_ssrcps.tasks.dense import DenseSets as DenseSets
from lightning_ssrcps.tasks.early_exit.task import EarlyExit as EarlyExit
from lightning_ssrcps.tasks.groups import PerGroup as PerGroup
from lightning_ssrcps.tasks.joint import Joint as Joint
from lightning_ssrcps.tasks.multilabel import MultiLabel as MultiLabel
from lightning_ssrcps.tasks.per_class import PerClass as PerClass
from lightning_ssrcps.tasks.prediction_sets import PredictionSets as PredictionSets
from lightning_ssrcps.tasks.regression import RegressionIntervals as RegressionIntervals
from lightning_ssrcps.tasks.selective import SelectiveClassification as SelectiveClassification
