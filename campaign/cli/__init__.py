"""The `campaign` command. Commands import locally, so that help and refusals are quick."""

import os
import sys
from collections.abc import Sequence
from importlib import import_module

from cyclopts import App, CycloptsError, Parameter

from _polarphase_shadowing import shadowing_message
from campaign import interrupts
from campaign.errors import InputError, RunError
from campaign.monitor.terminal import Terminal

#: Each is the function `command` in the module of its name.
_COMMANDS = "reproduce run new list plan status replay merge report advise design retrieve"


def _version() -> str:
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


for _place, _name in enumerate(_COMMANDS.split()):
    app.command(import_module(f"{__name__}.{_name}").command, name=_name, sort_key=_place)


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns 0 if done, 1 if trials failed or the run broke, 2 if refused, 130 if interrupted."""
    if line := shadowing_message("tasks") or shadowing_message("analysis"):
        Terminal().say(line)
        return 2
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with interrupts.stoppable():
            return app(arguments, exit_on_error=False, print_error=False) or 0
    except CycloptsError as error:
        message, code = f"{error} See `campaign --help`.", 2
    except (InputError, RunError) as error:
        message, code = str(error), 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        message, code = "Interrupted. What was finished is stored: the same command resumes.", 130
    except BrokenPipeError:  # As under `campaign list | head`.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    Terminal().say(message)
    return code
