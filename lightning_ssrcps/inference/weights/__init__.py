"""Binding a certificate to a model's weights."""
