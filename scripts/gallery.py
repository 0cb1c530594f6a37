"""Write docs/gallery.md, with a picture, a question and the study for each bundled example."""

import re
import warnings
from pathlib import Path
from typing import NamedTuple

from matplotlib import pyplot

import gpuagg
from gpuagg.study.source import bundled_files

DOCS = Path(__file__).parents[1] / "docs"


class Entry(NamedTuple):
    """The `question` that a study answers, and the `kind` of figure for it, with a `member` or a `diagnostic`."""

    question: str
    kind: str = "spacetime"
    member: int | None = None
    diagnostic: str | None = None


ENTRIES = {
    "example1": Entry("Do three herds that attract each other become one?"),
    "example2": Entry("What shape has a group whose two flanks pull unequally?", "profiles"),
    "example3": Entry("What if dispersal pauses at middling densities?", "profiles"),
    "example4": Entry("What happens to those who are left over when groups have a preferred size?"),
    "example5": Entry("Can a part of a population gather while the rest scatters?"),
    "example6": Entry("Can three herds regroup as two?"),
    "threshold": Entry("How dense does a group get?", "phase", diagnostic="peak"),
    "phases": Entry("When does a crowd split, and into how many groups?", "phase", diagnostic="groups"),
    "herds": Entry("Which parameter decides how wide a herd is?", "phase", diagnostic="width"),
    "corridor": Entry("Where do herds end up in a corridor with a current?", member=2),
    "nagai_mimura": Entry("How dense does a group get if dispersal has no threshold?", "phase", diagnostic="peak"),
    "swarms": Entry("Does an even swarm break into clumps?", member=1),
    "opinions": Entry("How many camps do opinions form?", member=4),
    "invasion": Entry("How fast does a population invade empty ground?", "profiles", member=2),
}


def page() -> str:
    parts = [
        "# Gallery\n\nEach of these names works in place of a study file: `gpuagg view NAME` explores it, and "
        "`gpuagg new mine.toml --from NAME` copies it.\n`python scripts/gallery.py` makes this page.\n"
    ]
    for name, entry in ENTRIES.items():
        study = bundled_files(".toml")[name].read_text(encoding="utf-8")
        compact = re.sub(r"\n\n+", "\n", study).strip()
        parts.append(
            f"## {entry.question}\n\n![The study {name}](images/gallery/{name}.png)\n\n"
            f"[`{name}`](../configs/{name}.toml)\n\n```toml\n{compact}\n```\n"
        )
    return "\n".join(parts)


def main() -> None:
    pyplot.switch_backend("Agg")
    warnings.simplefilter("ignore", gpuagg.GpuaggWarning)
    (DOCS / "images/gallery").mkdir(exist_ok=True)
    for name, entry in ENTRIES.items():
        gpuagg.draw(gpuagg.run(name), entry.kind, member=entry.member, diagnostic=entry.diagnostic)
        pyplot.savefig(DOCS / f"images/gallery/{name}.png", dpi=80)
        pyplot.close()
    (DOCS / "gallery.md").write_text(page(), encoding="utf-8")


if __name__ == "__main__":
    main()
