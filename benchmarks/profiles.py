"""Performance profiles: the share of problems solved within a factor of the cheapest method."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

LARGEST_LOG_RATIO = 10


def ratios(costs: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Each cost over the least on its problem. A failure is NaN in, and inf out."""
    table = np.nan_to_num(np.array(list(costs.values()), float), nan=np.inf, posinf=np.inf)
    least = table.min(axis=0)
    return dict(zip(costs, table / np.where(np.isfinite(least), least, 1), strict=True))


def area(ratio: np.ndarray) -> float:
    """The paper's measure: the area under the profile for an abscissa from 0 to 10, over 10.

    An abscissa that starts at 0, with 1 as the best area, is the base-2 logarithm of the ratio.
    """
    return float(np.maximum(1 - np.log2(ratio) / LARGEST_LOG_RATIO, 0).mean())


def draw(panels: dict[str, dict[str, np.ndarray]], cost: str, path: Path) -> None:
    figure = Figure(figsize=(5 * len(panels), 3.6), layout="constrained")
    for axes, (title, curves) in zip(
        figure.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True
    ):
        worst = max(ratio[np.isfinite(ratio)].max(initial=1) for ratio in curves.values())
        grid = np.geomspace(1, min(1.5 * worst, 2**LARGEST_LOG_RATIO), 600)
        for label, ratio in curves.items():
            axes.step(grid, (ratio[:, None] <= grid).mean(axis=0), where="post", label=label)
        axes.set(title=title, xscale="log", xlim=grid[[0, -1]], ylim=(0, 1.02))
        axes.set(xlabel=f"{cost}, as a multiple of the least", ylabel="share solved")
        axes.legend(fontsize="x-small", loc="lower right")
    figure.savefig(path, dpi=100)
    print(f"Drew {path.name}")
