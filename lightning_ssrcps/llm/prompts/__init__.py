"""From a template and a text to tokens."""
