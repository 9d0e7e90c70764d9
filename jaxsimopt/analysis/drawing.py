"""Lines, bars and legends that stay readable in grey, to colour-blind readers and when crowded."""

import re
import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, without the yellow. The three counts share no factor, so the first 45
# styles differ in dash or marker, and neighbours in all three.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00", "#56B4E9")
_DASHES = ("-", (0, (4, 1.5)), (0, (1, 1)), (0, (5, 1.2, 1, 1.2)), (0, (2, 2.5)))
_MARKERS = ("o", "s", "^", "D", "v", "x", "P", "*", "<")
STYLES = len(_DASHES) * len(_MARKERS)
MOST_BANDS = 8  # a limit: more intervals than this hide the lines
_LETTER_WIDTH = 0.58  # fitted: of the font's size
_HANDLE_LETTERS = 8  # fitted: the room that a legend's line and its gaps take
_LONGEST_LABEL = 160  # a limit
_LABEL_SHARE = 0.42  # chosen: of the width, for the names beside bars
_STRETCH = 1.2  # chosen: how far a word may run over before it is cut
_MARKS = 5  # chosen: on a curve


def axes(ax: "Axes | None", rows: int = 0) -> "Axes":
    """A new figure is taller for many `rows` of legend or bars."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    width, height = plt.rcParams["figure.figsize"]
    size = width, height + 0.25 * min(max(0, rows - 6), 200)
    return plt.subplots(figsize=size, layout="constrained")[1]


def plain(name: str) -> str:
    """Matplotlib would read text between dollar signs as a formula."""
    return re.sub(r"[\x00-\x09\x0b-\x1f]", " ", name).replace("$", r"\$")


def letters(ax: "Axes") -> int:
    """About how many of a tick label's fit across the space that the axes and their labels have."""
    figure: Any = ax.figure
    spec = ax.get_subplotspec()
    share = len(spec.colspan) / spec.get_gridspec().ncols if spec else ax.get_position().width
    points = 72 * share * figure.bbox.width / figure.dpi
    return max(16, int(points / (_LETTER_WIDTH * _font_size("ytick.labelsize"))))


def _font_size(setting: str) -> float:
    from matplotlib import font_manager, rcParams

    return font_manager.FontProperties(size=rcParams[setting]).get_size_in_points()  # type: ignore[index]


def wrapped(name: str, width: int) -> str:
    """A grid's label breaks after its bracket and its commas, and loses its middle if huge."""
    if len(name) > _LONGEST_LABEL:
        name = f"{name[: _LONGEST_LABEL // 2]}…{name[-_LONGEST_LABEL // 2 :]}"
    lines = [""]
    for piece in re.split(r"(?<=[( ])", name.replace("\n", " ")):
        if lines[-1] and len(lines[-1] + piece.rstrip()) > width:
            lines.append("")
        lines[-1] += piece
    return plain("\n".join(textwrap.fill(line, max(int(_STRETCH * width), 4)) for line in lines))


def entitle(ax: "Axes", name: str) -> None:
    ax.set_title(wrapped(name, int(0.7 * letters(ax))))


def style(index: int) -> dict[str, Any]:
    colour = _COLOURS[index % len(_COLOURS)]
    return {
        "color": colour,
        "linestyle": _DASHES[index % len(_DASHES)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "markerfacecolor": "white" if index % 2 else colour,
    }


def curve(ax: "Axes", rows: Any, along: str, index: int, band: bool = True) -> Any:
    own, every = style(index), max(1, len(rows) // _MARKS)
    if band:
        shading = {"color": own["color"], "alpha": 0.15, "lw": 0}
        ax.fill_between(rows[along], rows["low"], rows["high"], step="post", **shading)
    marked = (1 + 2 * index) % every, every  # staggered, so that equal curves both show
    return ax.step(rows[along], rows["estimate"], where="post", markevery=marked, **own)[0]


def legend(ax: Any, lines: list[Any], names: list[str]) -> None:
    """Below the axes, where it covers nothing, if the figure makes room for that."""
    from matplotlib.transforms import ScaledTranslation

    figure: Any = ax.figure
    room = int(0.85 * letters(ax))
    columns = max(1, min(room // (max(map(len, names), default=0) + _HANDLE_LETTERS), len(names)))
    labels = [wrapped(name, room - _HANDLE_LETTERS) for name in names]
    options = {"fontsize": _font_size("ytick.labelsize"), "handlelength": 3.2, "ncols": columns}
    if figure.get_layout_engine() is None:
        _add_legend(ax, lines, labels, **options)
        return
    tick_lines = 1 + max(
        (label.get_text().count("\n") for label in ax.get_xticklabels()), default=0
    )
    drop = 1.2 * tick_lines * _font_size("xtick.labelsize") + _font_size("axes.labelsize") + 10
    below = ax.transAxes + ScaledTranslation(0, -drop / 72, figure.dpi_scale_trans)
    place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": below}
    options |= {"frameon": False, "columnspacing": 1.2, "borderpad": 0}
    _add_legend(ax, lines, labels, **place, **options)


def _add_legend(ax: Any, lines: list[Any], labels: list[str], **options: Any) -> None:
    """Labels are set afterwards: Matplotlib 3.9 drops any that begins with an underscore."""
    texts = ax.legend(lines, [" "] * len(lines), **options).get_texts()
    for text, label in zip(texts, labels, strict=True):
        text.set_text(label)


def bars(ax: Any, table: Any, by: str, indices: list[int]) -> None:
    """An estimate and its interval on each row, which is as tall as its name."""
    names = [wrapped(name, int(_LABEL_SHARE * letters(ax))) for name in table[by]]
    heights = np.array([name.count("\n") + 1.5 for name in names])
    places = np.cumsum(heights) - heights / 2
    for place, row, index in zip(places, table.itertuples(), indices, strict=True):
        own = style(index) | {"linestyle": "none"}
        if np.isfinite(row.estimate):
            ax.plot([row.low, row.high], [place, place], color=own["color"])
            ax.plot(row.estimate, place, clip_on=False, **own)
        if np.isinf(row.high) and np.isfinite(row.estimate):  # the bar has no end
            end = {"xytext": (row.low, place), "textcoords": "data"}
            arrow = {"arrowstyle": "->", "color": own["color"], "shrinkA": 0, "shrinkB": 0}
            ax.annotate("", (1, place), xycoords=ax.get_yaxis_transform(), arrowprops=arrow, **end)
        elif not np.isfinite(row.estimate):
            note = "no value" if np.isnan(row.estimate) else "not reached"
            where = {"transform": ax.get_yaxis_transform(), "ha": "right", "va": "center"}
            ax.text(0.98, place, note, fontsize=_font_size("ytick.labelsize"), **where)
    ax.set_yticks(places, names)
    ax.set_ylim(max(heights.sum(), 1), 0)
    ax.locator_params(axis="x", nbins=4)
