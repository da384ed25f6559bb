"""Running a model over prefixes of texts."""
