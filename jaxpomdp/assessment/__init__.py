"""The first two stages: from a table to each stock's `Posterior`, which is all that the later ones are given.

reading       A table, as each stock's `Series`.
settings      The options of a fit. `priors` has its priors.
api           Fitting a series by the model that suits it, from `models/`, with one of `samplers/`.
posterior     The result, in the data's units. `history` is the stock's past under each draw.
diagnostics/  Whether it can be trusted.
"""
