"""A small model that learns from a language model's answers, and stands in front of it."""
