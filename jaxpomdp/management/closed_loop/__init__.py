"""Management strategy evaluation: procedures are run, year after year, against an operating model.

`world.py` holds all that is not the procedure. A procedure in JAX runs in the rollouts of `environment.py`, any other
in `hosted.py`, and `running.py` chooses. `api.py` is the entrance, and `results.py` and `performance.py` what comes
out. `blocks.py` runs several loops so that they can be stopped and resumed. `operating/` has the operating models;
`conditioning.py` makes one from a fit, and `cases.py` has the ways in which that fit may be wrong.
"""
