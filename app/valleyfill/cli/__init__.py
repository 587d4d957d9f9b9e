"""The command line. A command parses, calls one thing and prints."""

import logging
import signal
import sys
from importlib import import_module
from typing import NoReturn

import click

from valleyfill.errors import InputError, RunError
from valleyfill.processes import logs, process

log = logging.getLogger(__name__)

COMMANDS = {
    "run": "Negotiate one horizon with a real server and clients.",
    "inspect": "Show how a file is read.",
    "serve": "Be the transformer.",
    "ev": "Be one EV, and print its plan.",
    "fleet": "Be many EVs.",
    "ocpp": "Be the gateway of OCPP chargers.",
    "links": "Print the links and QR codes of the drivers' page.",
    "status": "Say what a running server is doing.",
    "replay": "Play days or months of arrivals on a virtual clock.",
    "loadtest": "Put a server under the load of virtual EVs.",
    "region": "Plan many transformers, and rank them by overload.",
    "paper": "Reproduce the paper's case study.",
    "certs": "Make certificates for mutual TLS.",
}


class _Commands(click.Group):
    """Each command is the function of its name in the module of its name, imported on use."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command: click.Command = getattr(import_module(f"{__name__}.{cmd_name}"), cmd_name)
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(COMMANDS.items()))


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="valleyfill")
def valleyfill() -> None:
    """EVs and their transformer agree on start times that fill the night's valley.

    Any flag can also be set in the environment: --limit-kw as VALLEYFILL_LIMIT_KW.
    """


def main() -> NoReturn:
    process.prepare()
    logs.to_terminal()
    # So that SIGTERM, like Ctrl-C, unwinds: workers are ended, and no half-written file stays.
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell's `&` has it ignored.
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
    try:
        sys.exit(valleyfill.main(prog_name="valleyfill", standalone_mode=False))
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        sys.exit(2)
    except click.ClickException as error:
        _fail(2, error.format_message())
    except InputError as error:
        _fail(2, str(error))
    except (RunError, OSError) as error:
        _fail(1, str(error))
    except click.Abort:
        _fail(130, "interrupted")


def _fail(code: int, message: str) -> NoReturn:
    log.error("%s", message)
    sys.exit(code)
