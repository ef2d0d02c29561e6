"""Management strategy evaluation: procedures are run, year after year, against an operating model.

`world.py` holds all that is not the procedure. `compiled.py` and `hosted.py` are the two loops around a procedure, and
`running.py` chooses between them. `api.py` is the entrance, and `results.py` and `performance.py` what comes out.
`blocks.py` runs several loops so that they can be stopped and resumed.
"""
