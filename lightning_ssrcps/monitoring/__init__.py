"""Watching a deployed certificate for the moment at which it stops holding."""
