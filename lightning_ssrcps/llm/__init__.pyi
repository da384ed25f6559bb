from .certified import CertifiedClassifier as CertifiedClassifier
from .certifying import calibrate as calibrate
from .classifier import TextClassifier as TextClassifier
from .gains import Gains as Gains
from .hosted.classifier import HostedClassifier as HostedClassifier
from .scheduling import Classification as Classification
from .students.student import Student as Student
