"""Samplers of a posterior, and the search for its mode."""
