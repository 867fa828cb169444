"""The README's chart of first fits. Used by benchmark.py."""

from collections.abc import Mapping

from matplotlib.figure import Figure


def draw(races: Mapping[str, tuple[str, float, float]], file: str) -> None:
    """From each workload's fastest peer, streamvi's seconds and that peer's."""
    figure = Figure(figsize=(7, 0.6 + 0.62 * len(races)), layout="constrained")
    axes = figure.subplots()
    for k, (peer, ours, theirs) in enumerate(races.values()):
        bars = axes.barh([k - 0.19, k + 0.19], [ours, theirs], 0.34, color=["#1f6fb2", "#b4b9be"])
        axes.bar_label(bars, [f"streamvi, {ours:.2f} s", f"{peer}, {theirs:.2f} s"], padding=4)
    axes.set_yticks(range(len(races)), list(races))
    axes.invert_yaxis()
    axes.margins(x=0.6)
    axes.set_xticks([])
    axes.tick_params(left=False)
    axes.spines[["top", "right", "bottom"]].set_visible(False)
    axes.set_title("The first fit in a new process, beside the fastest peer", loc="left")
    figure.savefig(file, dpi=130)
