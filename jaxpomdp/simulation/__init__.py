"""Following a given policy: environments, belief filters, replicates, exact evaluation, hindcasts and forecasts.

`environments.py` and `actors.py` hold the two protocols, and `rollouts.py` the one loop in which they meet.

A policy either has a memory, such as a belief that it filters with its own model, or is *memoryless*: it acts on
the latest observation alone, as a harvest control rule does. A survey is an observation in the problem's units.
"""
