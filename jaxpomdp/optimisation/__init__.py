"""Policies with parameters, and their optimiser.

`api.py` is the entrance. `search.py` races some starts and keeps the best checkpoint. `ascent.py` has a start's steps,
and `simulated.py` the two ways to find a direction by simulation, with `cliffs.py` for runs that end early.

Nothing here is a proof. A mistake in a direction or a step only makes the policy worse than it could be: the figures
reported come from plain rollouts of fresh replicates.
"""
