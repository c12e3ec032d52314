"""`campaign new`: prints a spec to start from."""

from campaign import presets
from campaign.cli.common import say_lines
from campaign.errors import blaming


def command(preset: str | None = None, /) -> None:
    """Print a commented spec to start from.

    Args:
        preset: The preset to print; by default, a template with every key.
    """
    from tasks.parts.names import choose

    known = presets.paths()
    with blaming("new"):
        path = presets.TEMPLATE if preset is None else known[choose(preset, known, "preset")]
    say_lines(path.read_text(encoding="utf-8").splitlines())
