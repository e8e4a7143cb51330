"""How long the samplers run, and where figures and tables go."""

from contextlib import contextmanager

from matplotlib.figure import Figure

BLUE, RED, GREEN, GREY, INK = "#0072B2", "#D55E00", "#009E73", "#7B8794", "#1F2933"


def markdown(title, header, rows):
    lines = ["| " + " | ".join(row) + " |" for row in (header, ["---"] * len(header), *rows)]
    return "\n".join([f"### {title}\n", *lines, ""])


def draw_band(ax, x, frame, colour, label):
    ax.fill_between(x, frame["lower"], frame["upper"], color=colour, alpha=0.2, linewidth=0)
    ax.plot(x, frame["estimate"], color=colour, linewidth=1.2, label=label)


def legend_below(ax):
    """One key for the whole figure, from the labelled marks of `ax`."""
    handles, labels = ax.get_legend_handles_labels()
    ax.figure.legend(handles, labels, loc="outside lower center", ncols=5, frameon=False)


class Study:
    def __init__(self, folder, quick):
        self.folder, self.quick = folder, quick
        self.results = folder / "results.md"
        folder.mkdir(parents=True, exist_ok=True)
        self.results.write_text("", encoding="utf-8")
        self.write("# The paper, reproduced\n")
        if quick:
            self.write("This was a quick run. Its chains are too short to trust.\n")

    def sampling(self, **changes):
        """The sampler's arguments. W mixes slowly, so the chains are longer than the paper's."""
        lengths = {"chains": 8, "warmup": 1000, "draws": 2500, "thin": 10} | changes
        if self.quick:
            lengths = {"chains": 2, "warmup": 50, "draws": 100}
        return {"seed": changes.get("seed", 1), "progress": False} | lengths

    def sample(self, model, y, X=None, **changes):
        return model.fit(y, X, method="mcmc", **self.sampling(**changes))

    def write(self, text):
        with self.results.open("a", encoding="utf-8") as file:
            print(text, file=file)

    def table(self, title, header, rows):
        self.write(markdown(title, header, rows))

    def doubts(self, name, *fits):
        for warning in dict.fromkeys(warning for fit in fits for warning in fit.warnings):
            self.write(f"> {name}: {warning}\n")

    @contextmanager
    def figure(self, name, size, rows=1, columns=1, **sharing):
        """Yield the axes, then save them as name.png."""
        figure = Figure(size, layout="constrained")
        axes = figure.subplots(rows, columns, **sharing)
        for ax in figure.axes:
            ax.spines[["top", "right"]].set_visible(False)
        yield axes
        figure.savefig(self.folder / f"{name}.png", dpi=50 if self.quick else 110)
        self.write(f"![{name}]({name}.png)\n")
