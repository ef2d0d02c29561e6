"""Management procedures: what sets a quota from past catches and indices. Start at `protocol.py`."""
