from .certified import CertifiedClassifier as CertifiedClassifier
from .certifying import calibrate as calibrate
from .classifier import TextClassifier as TextClassifier
from .scheduling import Classification as Classification
