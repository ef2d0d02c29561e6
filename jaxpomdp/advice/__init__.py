"""The main job, which `advise.py` reads from top to bottom, and the same job for many stocks or many years.

fit           `fit` and `Fit`. They stand here because a fit offers operating models and POMDPs, from `management`.
assessment    A fit with its diagnostics, as it is reported. `cautions` has the warnings.
evidence/     The fourth stage: the figures and tables behind a decision. `result` holds them.
portfolio     Advice for every stock of a table.
procedure     Advice in each year of a closed loop. `evaluation` tests it beside other procedures.
"""
