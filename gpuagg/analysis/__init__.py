"""Errors, quantiles and steady states, as functions of arrays."""
