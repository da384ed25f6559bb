"""From a model's outputs to a certificate, and how much more data would help."""

from lightning_ssrcps.calibration.certifying import calibrate, certify

__all__ = ["calibrate", "certify"]
