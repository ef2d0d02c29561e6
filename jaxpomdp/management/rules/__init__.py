"""The rules that can decide a quota. Each is the `RULE` of a file here, and is chosen by that file's name.

The command line lists them before JAX is configured, so this module may not import JAX.
"""

import importlib
import pkgutil
from typing import TYPE_CHECKING

from jaxpomdp.errors import check_choice

if TYPE_CHECKING:
    from jaxpomdp.management.brief import Rule


def names() -> list[str]:
    """What `rule` may be, beside a procedure."""
    return [module.name for module in pkgutil.iter_modules(__path__)]


def named(name: str) -> "Rule":
    """The rule with one of those names."""
    check_choice("rule", name, names())
    return importlib.import_module(f"{__name__}.{name}").RULE
