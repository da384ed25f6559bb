"""Finding, loading and identifying Hugging Face models."""
