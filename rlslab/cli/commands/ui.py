"""`ui [port=N]`: MLflow's web interface on the stored runs."""

import socket
from collections.abc import Sequence
from contextlib import suppress

from rlslab.cli.hydra_adapter.command import read_command
from rlslab.cli.terminal import Terminal
from rlslab.errors import InputError
from rlslab.lab.comparison import open_store
from rlslab.settings import integer
from rlslab.tracking.ui import HOST, runs_page, serve

FIRST_PORT = 5000
_KEYS = {"port": integer(None, "", at_least=1, at_most=65535)}


def main(arguments: Sequence[str], terminal: Terminal) -> int:
    command, _ = read_command(arguments, terminal.warn, _KEYS, takes_names=False)
    with command.workspace() as workspace:
        address = workspace.address
    if address and address.is_server:
        terminal.out.say(f"The runs are on a server, which has its own interface: {address}")
        return 0
    store, port = open_store(address, terminal.warn), _free_port(command.settings["port"])
    terminal.out.line(f"MLflow is starting at {runs_page(port, store.experiment.id)}")
    terminal.out.say("Ctrl-C stops it.")
    try:
        return serve(store, port)
    except KeyboardInterrupt:
        return 0


def _free_port(wanted: int | None) -> int:
    for port in [wanted] if wanted else range(FIRST_PORT, FIRST_PORT + 100):
        with suppress(OSError), socket.create_server((HOST, port)):
            return port
    raise InputError(f"Port {wanted or FIRST_PORT} is in use. Choose another one with port=N.")
