"""Make the reference show the constructors that users call, and no others."""

from typing import Any

import griffe

_CURVE = "jaxpomdp.ecology.growth.Curve"
_EITHER_WAY = griffe.ParameterKind.positional_or_keyword
_RECORDS = (
    "jaxpomdp.management.closed_loop.operating.protocol.StockYear",
    "jaxpomdp.management.closed_loop.operating.protocol.StockStart",
    "jaxpomdp.management.closed_loop.environment.ManagedYear",
    "jaxpomdp.management.procedures.tuned.TunedProcedure",
    "jaxpomdp.simulation.environments.Step",
)


def _default(field: griffe.Attribute) -> str | griffe.Expr | None:
    """A call, such as `eqx.field(...)`, declares a field and is not its default."""
    return None if isinstance(field.value, griffe.ExprCall) else field.value


class Constructors(griffe.Extension):
    """Equinox and `NamedTuple` make constructors from fields, which griffe cannot see in the source."""

    def on_class(self, *, cls: griffe.Class, **_: Any) -> None:
        if cls.path in _RECORDS or _CURVE in (base.path for base in cls.mro()):
            fields = [
                griffe.Parameter(name, annotation=field.annotation, kind=_EITHER_WAY, default=_default(field))
                for owner in [*reversed(cls.mro()), cls]
                for name, field in owner.members.items()
                if isinstance(field, griffe.Attribute) and "property" not in field.labels
            ]
            parameters = griffe.Parameters(griffe.Parameter("self"), *fields)
            cls.set_member("__init__", griffe.Function("__init__", parameters=parameters))
        elif "__init__" in cls.members and cls.docstring and "Args:" not in cls.docstring.value:
            cls.del_member("__init__")  # A result, which users receive but never make.
