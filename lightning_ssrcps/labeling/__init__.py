"""Asking for labels where they count."""
