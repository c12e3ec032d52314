"""What the commands share."""

import contextlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from cyclopts import Parameter

from campaign.errors import InputError, RunError
from campaign.monitor.terminal import printable


@Parameter(name="*")
@dataclass(frozen=True)
class Where:
    """The flags that say where trials run.

    Args:
        workers: Local worker processes; by default, one a core.
        scheduler: The address or scheduler file of a running Dask scheduler.
        cluster: A TOML file that describes a batch cluster.
        dashboard: HOST:PORT for the dashboard; by default, 127.0.0.1:8787.
    """

    workers: int | None = None
    scheduler: str | None = None
    cluster: Path | None = None
    dashboard: str | None = None


#: The default: trials run on this machine.
THIS_MACHINE = Where()


def say_lines(lines: Iterable[str]) -> None:
    """Print results on standard output."""
    print(printable("\n".join(lines)), flush=True)


@contextlib.contextmanager
def analysing(place: Path) -> Iterator[None]:
    """Turn the errors of `analysis`, which writes to `place`, into those that end a command."""
    try:
        yield
    except OSError as error:
        raise RunError(
            f"{error.filename or place}: {error.strerror}. Choose another --out."
        ) from None
    except ValueError as error:
        raise InputError(str(error)) from None
