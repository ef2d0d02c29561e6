"""ICES's rules for data-limited stocks, on a real table. Each is a product of factors, within a limit on change."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from jaxpomdp.errors import InputError
from jaxpomdp.formats.text import exact, list_years, percent
from jaxpomdp.management import indicators
from jaxpomdp.management.brief import Brief, Recommendation, Rule, Term
from jaxpomdp.management.formula import UNLIMITED, Allowed

_USUAL_LAG = 2  # Years from the last value to the quota's. With more, there is a warning.
_LIKELY_LENGTHS = (0.4, 2.5)  # Of the reference. A mean length beyond these is in other units.


class Indicators(NamedTuple):
    """What the rules read. The fit takes an index of zero for missing, but they do not."""

    brief: Brief
    label: str
    values: Any  # Of that index, by year.
    until: int  # The last year of the data that set the trigger and the harvest rate.

    @classmethod
    def of(cls, brief: Brief) -> Self:
        """In a closed loop, the rule's memory is that year."""
        label = brief.followed.label
        index = brief.data.to_frame()[label].to_numpy()
        last = int(brief.data.year[~np.isnan(index)][-1])
        return cls(brief, label, index, brief.mandate.reference_until or brief.memory or last)

    @property
    def year(self) -> np.ndarray:
        """Of the table."""
        return self.brief.data.year

    @property
    def last_year(self) -> int:
        """Of the index."""
        return int(self.year[~np.isnan(self.values)][-1])

    def length_ratio(self) -> Any:
        """In each year."""
        lengths, reference, rule = self.brief.data.mean_length, self.brief.mandate.reference_length, self.rule
        if lengths is None:
            raise InputError(
                f"the {rule} rule needs one column mean_length, with the mean length of the catch; without it, use rb"
            )
        if reference is None:
            raise InputError(
                f"the {rule} rule needs --reference-length, the mean length that fishing at Fmsy would give; ICES "
                "takes 0.75 × the length at first capture + 0.25 × L∞"
            )
        if not _LIKELY_LENGTHS[0] < np.nanmedian(lengths) / reference < _LIKELY_LENGTHS[1]:
            raise InputError(
                f"reference_length is {reference:g}, but mean_length is about {np.nanmedian(lengths):.3g}; give both "
                "in the same units"
            )
        return lengths / reference

    @property
    def rule(self) -> Any:
        """Its name."""
        return self.brief.mandate.rule


class Factor(NamedTuple):
    """One of a rule's product."""

    terms: list[Term]  # The last is the factor itself.
    in_words: str
    warnings: Sequence[str] = ()


def last_advice(read: Indicators) -> Factor:
    """A."""
    term, warnings = read.brief.last_quota_term._replace(symbol="A", term="Last advice"), []
    if read.brief.mandate.last_quota is None:
        warnings.append(
            f"ICES's {read.rule} rule is measured from the last advice. None was given, so the last catch, "
            f"{exact(term.value)}, stands for it. Give --last-quota or --previous."
        )
    return Factor([term], f"the last advice ({exact(term.value)})", warnings)


def trend(read: Indicators) -> Factor:
    """r."""
    index, end = read.values[read.year <= read.last_year][None], read.last_year
    later, earlier = (float(mean[0]) for mean in indicators.trend_means(index))
    middle = end - indicators.LATER_YEARS
    first = middle - indicators.EARLIER_YEARS + 1
    if not earlier > 0:
        raise InputError(
            f"{read.label} has no value above zero from {first} to {middle}, so the rule can find no trend"
        )
    terms = [
        Term("I1", f"Recent {read.label}", f"mean of {middle + 1} and {end}", later),
        Term("I2", f"Earlier {read.label}", f"mean of {first} to {middle}", earlier),
        Term("r", "Trend", "I1 / I2", later / earlier),
    ]
    gaps = np.setdiff1d(np.arange(first, end), read.year[~np.isnan(read.values)])
    warnings = [f"The trend leaves out {list_years(gaps)}, where {read.label} has no value."] if gaps.size else []
    return Factor(terms, f"the index's trend ({later / earlier:.3f})", warnings)


def fishing_pressure(read: Indicators) -> Factor:
    """f."""
    ratio, reference = read.length_ratio(), read.brief.mandate.reference_length or math.nan
    last = np.flatnonzero(~np.isnan(ratio))[-1]
    terms = [
        Term("L", "Mean length of the catch", str(read.year[last]), ratio[last] * reference),
        Term("Lref", "Reference length", "as set", reference),
        Term("f", "Fishing pressure", "L / Lref", ratio[last]),
    ]
    warnings = [f"The last mean length is from {read.year[last]}, before the last index."]
    is_old = bool(read.year[last] < read.last_year)
    return Factor(terms, f"the mean length over its reference ({ratio[last]:.3f})", warnings * is_old)


def last_index(read: Indicators) -> Factor:
    """I."""
    value = read.values[read.year == read.last_year][0]
    return Factor([Term("I", f"Last {read.label}", str(read.last_year), value)], f"the last index ({exact(value)})")


def harvest_rate(read: Indicators) -> Factor:
    """H."""
    records: tuple[Any, Any] = read.brief.data.catch[None], read.values[None]
    counts = np.asarray(indicators.lightly_fished(*records, read.length_ratio()[None])) & (read.year <= read.until)
    reference = exact(read.brief.mandate.reference_length or math.nan, 6)
    if not counts.any():
        raise InputError(
            f"no year up to {read.until} has a catch, an index and a mean length above the reference, {reference}, so "
            "the chr rule has no harvest rate; check --reference-length, or use rfb"
        )
    rate, years = float(indicators.mean_rate(*records, counts)[0]), list_years(read.year[counts[0]])
    working = f"mean of catch / {read.label} in {years}, when the mean length was above {reference}"
    return Factor([Term("H", "Target harvest rate", working, rate)], f"a target harvest rate ({exact(rate)})")


def safeguard(read: Indicators) -> Factor:
    """b."""
    terms = last_index(read).terms
    if (trigger := read.brief.mandate.trigger) is not None:
        terms.append(Term("Itrigger", "Trigger", "as set", trigger))
    elif (lowest := float(indicators.lowest(read.values[None], read.year <= read.until)[0])) < math.inf:
        when = read.year[np.nanargmin(np.abs(read.values - lowest))]
        factor = indicators.TRIGGER_OVER_LOWEST
        terms.append(Term("Iloss", f"Lowest {read.label} up to {read.until}", str(when), lowest))
        terms.append(Term("Itrigger", "Trigger", f"{factor} × Iloss", factor * lowest))
    else:
        raise InputError(f"reference_until is {read.until}, but {read.label} has no value above zero by then")
    value = float(indicators.safeguard(terms[0].value, terms[-1].value))
    words = f"a safeguard for a low index ({value:.3f})" if value < 1 else ""
    return Factor([*terms, Term("b", "Safeguard", "min(I / Itrigger, 1)", value)], words)


def multiplier(usual: float | None, read: Indicators) -> Factor:
    """m."""
    if (value := read.brief.mandate.multiplier or usual) is None:
        raise InputError(
            f"the {read.rule} rule needs --multiplier: 0.95 if von Bertalanffy's k is below 0.2, or 0.9 if it is below "
            "0.32; for faster growth ICES uses chr"
        )
    source = "ICES's default" if read.brief.mandate.multiplier is None else "as set"
    return Factor([Term("m", "Precautionary multiplier", source, value)], f"a precautionary multiplier ({value:g})")


def _limit(brief: Brief, safeguard: float, wanted: float) -> tuple[Allowed, list[Term]]:
    """ICES's stability clause."""
    mandate, last = brief.mandate, brief.last_quota
    if not mandate.precautionary or indicators.is_unlimited(safeguard, last):
        return UNLIMITED, [Term("Q", "Advised quota, with no limit on change", "W", wanted)]
    rise = math.inf if mandate.max_increase == math.inf else (1 + mandate.max_increase) * last
    allowed = Allowed((1 - mandate.max_decrease) * last, rise)
    terms = [Term("X", "Least allowed", f"{1 - mandate.max_decrease:g} × A", allowed.least)]
    if rise < math.inf:
        terms.append(Term("Y", "Most allowed", f"{1 + mandate.max_increase:g} × A", rise))
    working = "min(max(W, X), Y)" if rise < math.inf else "max(W, X)"
    return allowed, [*terms, Term("Q", "Advised quota", working, allowed.nearest(wanted))]


def _about_limit(brief: Brief, safeguard: float, wanted: float, quota: float) -> str:
    if not brief.mandate.precautionary:
        return ""
    if safeguard < 1:
        return " Its limit on change is lifted, since the index is below its trigger."
    if quota > wanted:
        return f" But the advice may fall by only {percent(brief.mandate.max_decrease)}."
    return f" But the advice may rise by only {percent(brief.mandate.max_increase)}." * (quota < wanted)


def _about_index(read: Indicators) -> Iterator[str]:
    data = read.brief.data
    if len(data.indices) + data.surveyed.any() > 1:
        yield f"The rule reads only {read.label}, the longest series that is still running. --index chooses another."
    if read.brief.year - read.last_year > _USUAL_LAG:
        yield f"The rule's last value of {read.label} is from {read.last_year}, which is old for this advice."


def _recommend(parts: Sequence[Callable[[Indicators], Factor]], brief: Brief) -> Recommendation:
    read = Indicators.of(brief)
    factors, last = [part(read) for part in parts], last_advice(read)
    terms = {term.symbol: term for factor in (last, *factors) for term in factor.terms}
    product = [factor.terms[-1] for factor in factors]
    wanted = float(math.prod(term.value for term in product))
    before_limit = Term("W", "Before the limit on change", " × ".join(term.symbol for term in product), wanted)
    allowed, limit_terms = _limit(brief, terms["b"].value, wanted)

    first, *others, final = (factor.in_words for factor in factors if factor.in_words)
    words = (
        f"The ICES {read.rule} rule multiplies {first} by {', '.join(others)} and {final}, which gives {exact(wanted)}."
    )
    words += _about_limit(brief, terms["b"].value, wanted, allowed.nearest(wanted))
    warnings = [warning for factor in (last, *factors) for warning in factor.warnings] + list(_about_index(read))
    return Recommendation(
        wanted,
        explained=lambda _: (words, [*terms.values(), before_limit, *limit_terms]),
        allowed=allowed,
        warnings=list(dict.fromkeys(warnings)),
        options={"reference_until": read.until},
        memory=read.until,
    )


def rule_of(name: str, *parts: Callable[[Indicators], Factor], usual_multiplier: float | None, interval: int) -> Rule:
    """The product of these parts, the safeguard and the multiplier."""
    return Rule(
        title=f"ICES {name} rule",
        description=f"The quota comes from ICES's {name} rule for data-limited stocks, which uses no model.",
        recommend=functools.partial(_recommend, (*parts, safeguard, functools.partial(multiplier, usual_multiplier))),
        tables={"working": "Each line follows from those above it."},
        needs_fit=False,
        interval=interval,
    )
