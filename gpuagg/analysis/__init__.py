"""Diagnostics, errors and steady states, as functions of arrays."""
