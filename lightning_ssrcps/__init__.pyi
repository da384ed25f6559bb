from . import bounds as bounds
from .calibration.certifying import certify as certify
from .calibration.planning import plan as plan
from .certificate.record import Certificate as Certificate
from .errors import CertificateWarning as CertificateWarning
from .errors import StaleCertificateError as StaleCertificateError
from .inference.cascade import Cascade as Cascade
from .inference.files.checkpoints import load_certificate as load_certificate
from .inference.modules import CertifiedModule as CertifiedModule
from .inference.modules import EarlyExitModule as EarlyExitModule
from .labeling.session import Labeling as Labeling
from .monitoring.monitor import Monitor as Monitor
from .tasks.binary_decision import BinaryDecision as BinaryDecision
from .tasks.custom import CustomRisk as CustomRisk
from .tasks.custom import LossMatrix as LossMatrix
from .tasks.dense import DenseSets as DenseSets
from .tasks.early_exit.task import EarlyExit as EarlyExit
from .tasks.groups import PerGroup as PerGroup
from .tasks.joint import Joint as Joint
from .tasks.multilabel import MultiLabel as MultiLabel
from .tasks.per_class import PerClass as PerClass
from .tasks.prediction_sets import PredictionSets as PredictionSets
from .tasks.regression import RegressionIntervals as RegressionIntervals
from .tasks.selective import SelectiveClassification as SelectiveClassification
from .training.callback import SSRCPSCallback as SSRCPSCallback
from .training.predictor import CertifiedPredictor as CertifiedPredictor

__version__: str
