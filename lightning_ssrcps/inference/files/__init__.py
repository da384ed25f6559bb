"""The files that carry a certificate."""
