"""Bayesian fits of growth models, and their diagnostics."""
