"""ICES's rfb: the last advice times the index's trend, the ratio of lengths, a safeguard and a multiplier."""

from jaxpomdp.management.data_limited import fishing_pressure, last_advice, rule_of, trend

RULE = rule_of("rfb", last_advice, trend, fishing_pressure, usual_multiplier=None, interval=2)
