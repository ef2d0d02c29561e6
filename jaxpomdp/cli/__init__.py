"""The command line: `main` dispatches to one file for each command.

The commands share `options`, `run` and `terminal`. A command's docstring is its help text.

JAX, pandas and whatever imports them are imported inside a command, after its cheap checks and after JAX is configured.
That keeps `--help` quick.
"""
