"""ICES's rb: for a stock with no lengths, the last advice times the index's trend, a safeguard and a multiplier."""

from jaxpomdp.management.data_limited import last_advice, rule_of, trend

RULE = rule_of("rb", last_advice, trend, usual_multiplier=0.5, interval=2)
