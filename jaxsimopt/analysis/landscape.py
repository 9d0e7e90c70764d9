"""A picture of a two-dimensional problem."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxsimopt.analysis.plots import axes, plain
from jaxsimopt.base.checks import whole_number
from jaxsimopt.core.problem import Problem
from jaxsimopt.core.spaces.polytope import Polytope
from jaxsimopt.drivers.host_loop import restarting_on_discovery
from jaxsimopt.drivers.scoring import score
from jaxsimopt.engine.streams import Purpose, seed_words

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@restarting_on_discovery
def landscape(
    problem: Problem,
    path: Any = None,
    *,
    resolution: int = 50,
    replications: int = 100,
    seed: int = 0,
    ax: "Axes | None" = None,
) -> "Axes":
    """The objective over a 2-d space, hatched where infeasible, with a run's path on top.

    It uses `exact` if there is one, and else `replications` common random numbers at each of up to
    `resolution` squared points. `path` is a `Result`, a `Trace`, or an array of points.

    >>> jso.plots.landscape(jso.problems.binding_constraint(), [[10, 10], [5, 0]]).get_xlabel()
    'x[0]'
    """
    from matplotlib.colors import BoundaryNorm

    space = problem.space
    if not isinstance(space, Polytope) or space.dimension != 2:
        raise ValueError("landscape needs a Box or Lattice with two coordinates.")
    resolution = whole_number("resolution", resolution, least=2, most=1000)
    lower, upper = np.array(space.window(problem.x0))
    if path is not None:
        path = np.reshape(path.history.x if hasattr(path, "history") else path, (-1, 2))
        lower, upper = np.minimum(lower, path.min(axis=0)), np.maximum(upper, path.max(axis=0))
    ticks = np.linspace(lower, upper, resolution).T
    across, up = (np.unique((t.round() if space.integer else t).astype(space.dtype)) for t in ticks)
    points = np.stack(np.meshgrid(across, up), axis=-1).reshape(-1, 2)
    inside = np.asarray(jax.vmap(space.contains)(jax.device_put(points)))
    words = seed_words(seed, Purpose.SCORING).repeat(inside.sum(), axis=0)
    scored, _ = score(problem, points[inside], words, whole_number("replications", replications))
    if np.isnan(scored[:, 0]).all():
        raise ValueError("The oracle gave NaN or infinity at every point of the landscape.")
    means = np.full((len(up), len(across), scored.shape[1]), np.nan)
    means.reshape(len(points), -1)[inside] = scored

    ax = axes(ax)
    # Colours by quantile, so that a few huge values do not flatten the valley.
    levels = np.unique(
        np.nanquantile(means[..., 0], np.linspace(0, 1, 25) ** (1 if problem.maximize else 2))
    )
    norm = BoundaryNorm(levels, 256) if len(levels) > 2 else None
    mesh = ax.pcolormesh(across, up, means[..., 0], norm=norm, shading="nearest")
    ax.figure.colorbar(mesh, ax=ax, label="objective", format="%.3g")
    violation = means[..., 1:].max(axis=-1, initial=-np.inf)
    if (violation > 0).any() and min(violation.shape) > 1:
        ax.contourf(across, up, violation, [1e-30, np.inf], colors=[(1, 1, 1, 0.5)], hatches=["//"])
    if path is not None:
        ax.plot(*path.T, ".-", color="orangered", clip_on=False)
        ax.plot(
            *path[-1], "*", color="white", markeredgecolor="black", markersize=14, clip_on=False
        )
    ax.set(xlabel="x[0]", ylabel="x[1]", title=plain(problem.name or ""))
    return ax
