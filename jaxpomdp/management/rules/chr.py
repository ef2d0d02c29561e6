"""ICES's chr: the last index times a constant harvest rate, a safeguard and a multiplier."""

from jaxpomdp.management.data_limited import harvest_rate, last_index, rule_of

RULE = rule_of("chr", last_index, harvest_rate, usual_multiplier=0.5, interval=1)
