"""One member's profile as a GIF."""

from pathlib import Path

from matplotlib.animation import PillowWriter
from matplotlib.figure import Figure

from gpuagg.plot.history import LABELS
from gpuagg.plot.request import Request
from gpuagg.store.export import replacing

_MOST_FRAMES = 200
_SECONDS = 5


def animate(request: Request, path: Path) -> None:
    history = request.history(_MOST_FRAMES)
    x, rows = history.curves(request.variable)
    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    axes = figure.add_subplot(xlim=x[[0, -1]], ylim=(0, 1.12 * rows.max()), title=history.title)
    axes.set(xlabel=LABELS["x"], ylabel=LABELS[request.variable])
    (line,), clock = axes.plot(x, rows[0], color="midnightblue"), axes.text(0.02, 0.93, "", transform=axes.transAxes)
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    writer = PillowWriter(fps=max(round(len(rows) / _SECONDS), 1))
    with replacing(path) as partial, writer.saving(figure, str(partial), dpi=100):
        for time, row in zip(history.times, rows, strict=True):
            line.set_ydata(row)
            clock.set_text(f"t = {time:.4g}")
            area = axes.fill_between(x, row, color="C0", alpha=0.3, linewidth=0)
            writer.grab_frame()
            area.remove()
