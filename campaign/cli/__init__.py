"""The `campaign` command.

Each subcommand imports heavy libraries inside its function, so that help and refusals are quick.
"""

import os
import sys
from collections.abc import Sequence
from importlib import import_module

from cyclopts import App, CycloptsError, Parameter

from _polarphase_shadowing import shadowing_message
from campaign import interrupts
from campaign.errors import InputError, RunError
from campaign.monitor.terminal import Terminal

#: The subcommands, in the order of the help. Each is the function `command` in the module of its
#: name.
_COMMANDS = (
    "reproduce",
    "run",
    "new",
    "list",
    "plan",
    "status",
    "replay",
    "merge",
    "report",
    "advise",
    "design",
    "retrieve",
)


def _version() -> str:
    """The installed version, which is looked up only if it is asked for."""
    from importlib.metadata import version

    return version("polarphase")


app = App(
    name="campaign",
    help="Simulation campaigns on phase retrieval with polarization.",
    help_format="plaintext",
    version=_version,
    default_parameter=Parameter(negative=()),
    suppress_keyboard_interrupt=False,
    result_action="return_value",
)


for _position, _name in enumerate(_COMMANDS):
    app.command(import_module(f"{__name__}.{_name}").command, name=_name, sort_key=_position)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line, by default that of this process, and return its exit status.

    The status is 0 if all is done, 1 if trials failed or the run broke off, 2 if the input was
    refused, and 130 after an interrupt.
    """
    if shadowing := shadowing_message("tasks") or shadowing_message("analysis"):
        Terminal().say(shadowing)
        return 2
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with interrupts.stoppable():
            return app(arguments, exit_on_error=False, print_error=False) or 0
    except CycloptsError as error:
        message, code = f"{error} See `campaign --help`.", 2
    except InputError as error:
        message, code = str(error), 2
    except RunError as error:
        message, code = str(error), 1
    except KeyboardInterrupt:
        message, code = "Interrupted. What was finished is stored: the same command resumes.", 130
    except BrokenPipeError:
        # The reader has gone, as in `campaign list | head`. Python flushes the output once more
        # at exit, which must not fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    Terminal().say(message)
    return code
