"""The record of a calibration, and its stored forms."""

from lightning_ssrcps.certificate.record import Certificate

__all__ = ["Certificate"]
