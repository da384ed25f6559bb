"""Samples that are not i.i.d. rows of the service: units, known weights, and classes in other shares."""
