"""Precautionary advice: a quota within limits on risk and on change, for a stock whose parameters stay in doubt.

options     The limits, and the shape of the rule.
outlook     The posterior's draws as possible futures, with the quotas and surveys on offer.
projection  Following a controller through those futures.
rule        The harvest control rule, and the quota. A closed loop needs no more than this.
bounds      The same problem as a POMDP: what the rule earns at least, and any policy at most.
evidence    Catch options, the frontier, and a closed-loop comparison.
cautions    The warnings.
advise      Putting these together.
"""
