"""A fit's POMDPs.

In `hidden_draws` one unknown draw is true throughout, and `limited` gives that problem the limits of the advice.
In `surveyed` the growth is averaged over the draws. That needs a survey of biomass, its own `grid` and `filtering`.
"""
