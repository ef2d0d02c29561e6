"""The third stage: from a `Posterior` to a quota. Start at `decision.py`.

mandate       What the user asks for: the rule, the limits and the discount.
brief         What a rule is given, and what it gives back. `rules/` has a file for each rule.
formula       The default rule's arithmetic, and the limits on change.
indicators    The terms of ICES's rules for data-limited stocks. `data_limited` applies them to a real table.
interim       The stock at the start of the quota's year, after any years whose catch is assumed.
limits        Holding a rule's quota to the limits on change and on risk.
forecasts     The posterior's draws as possible futures, and following a policy through them.
planning/     A fit's POMDPs.
procedures/   What sets a quota from past catches and indices, year after year.
closed_loop/  Testing those against an operating model.
"""
