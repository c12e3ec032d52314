"""Ready-made specs. The first line of each file is a comment that says what it is for."""

from pathlib import Path

#: The presets of the paper's three experiments, which `campaign reproduce` runs.
PAPER = ("noiseless", "oracles", "projections")
#: The commented spec that `campaign new` prints.
TEMPLATE = Path(__file__).with_name("template.txt")


def paths() -> dict[str, Path]:
    """The file of each preset, by the preset's name."""
    return {path.stem: path for path in sorted(Path(__file__).parent.glob("*.toml"))}


def summary(path: Path) -> str:
    """What the preset in this file is for, in one line."""
    first_line = path.read_text(encoding="utf-8").partition("\n")[0]
    return first_line.removeprefix("# ")
