"""The commands that work from stored runs: `report` and `ui`."""

import re
import socket
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from rlslab.cli import locations
from rlslab.cli.json_output import json_line
from rlslab.cli.request import address_of, command_config, command_line
from rlslab.cli.single import write_report
from rlslab.cli.standings import show_failures, show_standings
from rlslab.cli.terminal import Terminal
from rlslab.errors import InputError
from rlslab.settings import integer
from rlslab.tracking.address import Address
from rlslab.tracking.connection import store_errors
from rlslab.tracking.outbox import Outbox
from rlslab.tracking.record import Sweep
from rlslab.tracking.store import Store
from rlslab.tracking.tracker import send_abandoned
from rlslab.tracking.ui import HOST, serve

FIRST_PORT = 5000


def report(arguments: Sequence[str], terminal: Terminal) -> int:
    """`report [SWEEP | RUN_ID… | all] [key=value…]`"""
    config = command_config([item for item in arguments if "=" in item])
    names = [item for item in arguments if "=" not in item]
    store = Store(_address(config), create=False)
    locations.check_output_dir(config)
    outbox = Outbox.for_store(store.address, locations.output_dir(config))
    try:
        send_abandoned(store, outbox, terminal.warn)
    finally:
        outbox.close(keep=False)
    with store_errors(store.address):
        sweep = _chosen(store, names, command_line(["report", *arguments]))
    if not sweep.records:
        raise InputError(f"{store.address} holds no such runs yet. Run the sweep again first.")
    folder = locations.new_report_folder(config)
    if config["format"] == "table":
        show_standings(terminal.out, sweep)
        terminal.out.say()
        show_failures(terminal.out, sweep)
    write_report(sweep, folder, config, terminal)
    for record in sweep.records if config["format"] == "json" else ():
        terminal.out.line(json_line(record, report=folder))
    return 0


def ui(arguments: Sequence[str], terminal: Terminal) -> int:
    """`ui [port=N] [key=value…]`"""
    config = command_config(arguments, {"port": None})
    port = integer(None, "", at_least=1, at_most=65535).checked(config["port"], "port")
    address = _address(config)
    if address.is_server:
        terminal.out.say(f"The runs are on a server, which has its own interface: {address}")
        return 0
    # This checks the store, and mends its paths if it was moved.
    experiment = Store(address, create=False).experiment_id
    port = _free_port(port)
    terminal.out.say(f"MLflow is starting at http://{HOST}:{port}/#/experiments/{experiment}")
    terminal.out.say("Ctrl-C stops it.")
    try:
        return serve(address, port)
    except KeyboardInterrupt:
        return 0


def _address(config: dict[str, Any]) -> Address:
    address = address_of(config)
    if address is None:
        raise InputError("With tracking=none there is no store to read. Leave that setting out.")
    return address


def _chosen(store: Store, names: Sequence[str], command: str) -> Sweep:
    parents = store.sweeps()
    if names == ["all"] or not (names or parents):
        return Sweep(store.records(), command)
    sweep_ids = {run.info.run_id for run in parents}
    run_ids = [n for n in names if re.fullmatch("[0-9a-f]{32}", n) and n not in sweep_ids]
    sweeps = [store.sweep(name) for name in names or ["last"] if name not in run_ids]
    if len(sweeps) == 1 and not run_ids:
        return sweeps[0]
    records = [record for sweep in sweeps for record in sweep.records] + store.records(run_ids)
    return Sweep(list({record.run_id: record for record in records}.values()), command)


def _free_port(wanted: int | None) -> int:
    for port in [wanted] if wanted else range(FIRST_PORT, FIRST_PORT + 100):
        with suppress(OSError), socket.create_server((HOST, port)):
            return port
    raise InputError(f"Port {wanted or FIRST_PORT} is in use. Choose another one with port=N.")
