"""Operating models: the simulated truths that a harvest procedure is tested against. Start at `protocol.py`."""
