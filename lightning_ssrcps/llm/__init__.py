"""Early-exit text classification with Hugging Face models."""

from lightning_ssrcps.llm.certified import CertifiedClassifier, Classification
from lightning_ssrcps.llm.certifying import calibrate
from lightning_ssrcps.llm.classifier import TextClassifier

__all__ = ["CertifiedClassifier", "Classification", "TextClassifier", "calibrate"]
