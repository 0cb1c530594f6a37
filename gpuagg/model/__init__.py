"""Formulas, flux, diffusion and initial data, for many members at once."""
