"""Lets an object of any layer be plotted. The `plots` package registers how."""

from functools import singledispatch
from typing import Any


@singledispatch
def draw(subject: Any, *arguments: Any, **options: Any) -> Any:
    raise TypeError(f"There is no picture of a {type(subject).__name__}.")


def axes(ax: Any, title: str, xlabel: str, ylabel: str) -> Any:
    """Label the axes given, or new ones. Users' names are drawn as they are, never as mathematics."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(6.4, 3.8), layout="constrained")[1]
    ax.set(title=literal(title), xlabel=literal(xlabel), ylabel=literal(ylabel), axisbelow=True)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(alpha=0.25)
    return ax


def literal(text: Any) -> str:
    return str(text).replace("$", r"\$")
