"""What is kept on disk: a certified classifier's folder, and the logits of a calibration."""
