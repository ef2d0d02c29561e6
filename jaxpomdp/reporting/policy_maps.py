"""Maps of a solution over two variables, and plots of any policy against its observations."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Int
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from jaxpomdp.errors import InputError, check_choice
from jaxpomdp.numerics import trees
from jaxpomdp.optimisation.result import OptimisedPolicy
from jaxpomdp.problems.grids import Grids, Variable
from jaxpomdp.problems.policies import TabularPolicy
from jaxpomdp.reporting.figures import PALETTE, style_axes, with_literal_text
from jaxpomdp.simulation.api import simulate
from jaxpomdp.simulation.results import Episodes, Simulation

# Limits on what stays legible.
_MAX_PANELS = 36
_MAX_COLUMNS = 4
_MAX_NAMED_TICKS = 20
_MAX_DOTS = 4000  # For each policy.


def _choose_plotted(
    variables: Mapping[str, Variable], x: str | None, y: str | None, fixed: Mapping[str, Any]
) -> list[str]:
    """The one or two variables along the axes. Where none is given, the next that is not fixed is taken."""
    scalars = [name for name, variable in variables.items() if variable.points.ndim == 1]
    for name in (x, y):
        if name is not None:
            check_choice("variable", name, scalars)
    spare = [name for name in scalars if name not in (x, y, *fixed)]
    plotted = []
    for name in (x, y):
        if name:
            plotted.append(name)
        elif spare:
            plotted.append(spare.pop(0))
    if not plotted or len(set(plotted)) < len(plotted):
        raise InputError("the plot needs one or two different variables that are not fixed")
    return plotted


def _choose_panels(others: Mapping[str, Variable], fixed: Mapping[str, Any]) -> list[tuple[int, ...]]:
    """For each panel, the grid index of every variable that is not along an axis."""
    for name in fixed:
        check_choice("variable to fix", name, list(others))
    indices = [
        np.ravel(variable.locate(fixed[name])) if name in fixed else range(len(variable.points))
        for name, variable in others.items()
    ]
    count = math.prod(map(len, indices))
    if count > _MAX_PANELS:
        raise InputError(
            f"there would be {count} panels, and the limit is {_MAX_PANELS}; give values for {', '.join(others)}"
        )
    return list(itertools.product(*indices))


def _caption(variable: Variable, index: int) -> str:
    """Such as "forage = 1.1". A variable with several components lists them all."""
    values = [column[0] for column in variable.columns(np.array([index])).values()]
    texts = [value if isinstance(value, str) else f"{value:.4g}" for value in values]
    return f"{variable.name} = {', '.join(texts)}"


def _name_ticks(axis: Axis, variable: Variable) -> None:
    if variable.labels is not None and len(variable.labels) <= _MAX_NAMED_TICKS:
        axis.set_ticks(np.asarray(variable.points), variable.labels, parse_math=False)


def _draw_lines(
    panels: Sequence[Axes], policies: Sequence[Int[np.ndarray, " column"]], x: Variable, grids: Grids
) -> None:
    """The action against one variable."""
    for panel, policy in zip(panels, policies, strict=True):
        panel.step(np.asarray(x.points), np.asarray(grids.actions)[policy], where="mid", color=PALETTE[0])
        _name_ticks(panel.xaxis, x)
        _name_ticks(panel.yaxis, grids.action)


def _draw_maps(
    figure: Figure, policies: Sequence[Int[np.ndarray, "row column"]], x: Variable, y: Variable, grids: Grids
) -> None:
    """The action as a colour over two variables: one for each if they are few and named, otherwise on a scale."""
    labels = grids.names.actions or ()
    has_legend = 0 < len(labels) <= len(PALETTE)
    style: dict[str, Any]
    if has_legend:
        levels = np.arange(grids.actions.size)
        style = {"cmap": ListedColormap(PALETTE), "vmin": -0.5, "vmax": len(PALETTE) - 0.5}
    else:
        levels = np.asarray(grids.actions)
        style = {"vmin": levels.min(), "vmax": levels.max()}

    for panel, policy in zip(figure.axes, policies, strict=True):
        mesh = panel.pcolormesh(
            np.asarray(x.points), np.asarray(y.points), levels[policy], shading="nearest", rasterized=True, **style
        )
        _name_ticks(panel.xaxis, x)
        _name_ticks(panel.yaxis, y)

    if has_legend:
        patches = [Patch(color=colour) for colour in PALETTE[: levels.size]]
        figure.legend(patches, labels, loc="outside lower center", ncols=4, frameon=False)
    else:
        figure.colorbar(mesh, ax=figure.axes, label="action")


def _empty_panels(titles: list[str], xlabel: str, ylabel: str) -> Figure:
    """A figure with a panel for each title, in rows."""
    columns = min(len(titles), _MAX_COLUMNS)
    rows = -(-len(titles) // columns)
    figure = Figure(figsize=(max(3 * columns, 5), 2.8 * rows + 0.6), layout="constrained")
    for position, title in enumerate(titles, 1):
        panel = style_axes(figure.add_subplot(rows, columns, position), xlabel, ylabel)
        panel.set_title(title, fontsize=10, parse_math=False)
    return figure


def _plot_runs(runs: Episodes | Simulation, x: str | None, y: str | None) -> Figure:
    """A dot for each year. With a memory, the same observation need not give the same action."""
    if isinstance(runs, Simulation):
        seen, acts = {"survey": np.asarray(runs.survey)}, {"quota": np.asarray(runs.quota)}
        if len(runs._grids.axes) > 1:
            seen = {
                name: column.reshape(runs.stock.shape)
                for name, column in runs._grids.columns(np.asarray(runs.stock, int)).items()
            }
        running = np.ones(runs.stock.shape, bool)
        running[:, :, 0] = running.shape[2] == 1  # A first quota may be set without that year's survey.
    else:
        seen, acts = (trees.columns(name, getattr(runs, name), 3) for name in ("observation", "action"))
        seen = {re.sub(r"^observation_(?=\D)", "", name): values for name, values in seen.items()}
        running = np.asarray(runs.running)
    for name in filter(None, (x, y)):
        check_choice("observation", name, seen)
    shown = [name for name in (x, y) if name] or list(seen)
    if len(shown) * len(acts) > _MAX_PANELS:
        raise InputError(f"there would be {len(shown) * len(acts)} panels, and the limit is {_MAX_PANELS}; give x or y")
    figure = Figure(figsize=(max(3 * len(shown), 5), 2.8 * len(acts) + 0.6), layout="constrained")
    panels = figure.subplots(len(acts), len(shown), squeeze=False, sharex="col", sharey="row")
    colours = list(itertools.islice(itertools.cycle(PALETTE), len(runs.policies)))
    for place, colour in enumerate(colours):
        dots = np.random.default_rng(0).permutation(np.flatnonzero(running[place]))[:_MAX_DOTS]
        for panel, (action, name) in zip(panels.flat, itertools.product(acts, shown), strict=True):
            across, up = seen[name][place].ravel()[dots], acts[action][place].ravel()[dots]
            panel.scatter(across, up, s=5, color=colour, alpha=0.3, linewidths=0, rasterized=True)
            style_axes(panel, name, action).label_outer()
    if len(runs.policies) > 1:
        patches = [Patch(color=colour) for colour in colours]
        figure.legend(patches, runs.policies, loc="outside lower center", ncols=4, frameon=False)
    return with_literal_text(figure)


def plot_policy(
    solution: TabularPolicy | OptimisedPolicy | Episodes | Simulation,
    x: str | None = None,
    y: str | None = None,
    *,
    t: int = 0,
    **fixed: Any,
) -> Figure:
    """Draw the action over two variables, with a panel for each combination of the others.

    Any other policy is drawn as it acts in simulated years, with a panel for each part of the action against each
    observation, or against `x` and `y` alone.

    Args:
        solution: An MDP's solution, or the result of `solve_passive`. Or that of `optimise_policy`, or of `simulate`.
        x: The variable along the horizontal axis; by default the first that is not otherwise used.
        y: The variable along the vertical axis; by default the next. If none is left, the action is drawn as a line.
        t: The year, for a solution with a horizon.
        **fixed: For any other variable, the value or list of values to show instead of all.

    Returns:
        A matplotlib figure, which is neither shown nor saved.

    Raises:
        InputError: If the solution is a POMDP's, a variable is unknown, or there would be over 36 panels.
    """
    if isinstance(solution, OptimisedPolicy):
        replicates = max(_MAX_DOTS // solution._years, 2)
        solution = simulate(solution._environment, solution.policy, years=solution._years, replicates=replicates)
    if isinstance(solution, Episodes | Simulation):
        if fixed:
            raise InputError(f"{next(iter(fixed))} cannot be fixed in simulated runs; choose observations with x and y")
        return _plot_runs(solution, x, y)
    if not isinstance(solution, TabularPolicy):
        raise InputError(
            f"plot_policy takes an MDP's solution, not {type(solution).__name__}; for any other policy, give it the "
            "result of jp.simulate or jp.optimise_policy"
        )
    grids = solution.grids
    variables = {variable.name: variable for variable in grids.axes}
    plotted = _choose_plotted(variables, x, y, fixed)
    others = {name: variable for name, variable in variables.items() if name not in plotted}
    panel_indices = _choose_panels(others, fixed)

    # The other variables come first, so that a panel's indices pick its policy, with y by row and x by column.
    axis_order = [list(variables).index(name) for name in (*others, *reversed(plotted))]
    policy = solution._in_year(t).reshape(grids.sizes).transpose(axis_order)
    policies = [policy[indices] for indices in panel_indices]
    titles = ["\n".join(map(_caption, others.values(), indices)) for indices in panel_indices]

    if len(plotted) == 1:
        figure = _empty_panels(titles, plotted[0], "action")
        _draw_lines(figure.axes, policies, variables[plotted[0]], grids)
    else:
        figure = _empty_panels(titles, plotted[0], plotted[1])
        _draw_maps(figure, policies, variables[plotted[0]], variables[plotted[1]], grids)
    return with_literal_text(figure)
