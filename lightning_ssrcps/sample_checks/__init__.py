"""Signs that a sample is not what the guarantee assumes. Each check takes plain arrays."""
