"""`python -m rlslab` in a process of its own, without waiting for the libraries to load.

A server imports the libraries, but nothing of rlslab, and forks for each command. A small client
hands it the arguments, folder, environment and standard streams, and ends with its status.
Signals do not pass through, so tests that send any start Python in the ordinary way.
"""

import gc
import json
import os
import signal
import socket
import sys

LIBRARIES = (
    *("numpy", "numba", "scipy.linalg", "scipy.optimize", "scipy.signal", "scipy.stats", "pandas"),
    *("hydra", "jinja2", "matplotlib.figure", "plotly.graph_objects", "rich.table", "sqlalchemy"),
)
# Python and those libraries read these as they load.
READ_AT_START = ("PYTHON", "NUMBA_", "MPL", "LANG", "LC_", "OMP_", "OPENBLAS_", "HOME")
LONGEST_SECONDS = 600


def ask(address, arguments):
    with socket.socket(socket.AF_UNIX) as server:
        server.connect(address)
        socket.send_fds(server, [b"."], [0, 1, 2])
        server.sendall(json.dumps([arguments, os.getcwd(), dict(os.environ)]).encode())  # noqa: PTH109
        server.shutdown(socket.SHUT_WR)
        return int(server.recv(16))


def next_command(listener):
    """Returns only in a fork, which then has the client's streams."""
    while True:
        client, _ = listener.accept()
        with client, client.makefile() as request:
            streams = socket.recv_fds(client, 1, 3)[1]
            text = request.read()
            child = os.fork()
            for number, stream in enumerate(streams):
                if not child:
                    os.dup2(stream, number)
                os.close(stream)
            if not child:
                return json.loads(text)
            client.sendall(b"%d" % os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))


def serve(descriptor):
    import importlib
    import runpy

    def read_at_start(environment):
        return {name: v for name, v in environment.items() if name.startswith(READ_AT_START)}

    own = read_at_start(os.environ)
    for name in LIBRARIES:
        importlib.import_module(name)
    gc.freeze()
    with socket.socket(fileno=descriptor) as listener:
        arguments, folder, environment = next_command(listener)
    signal.alarm(LONGEST_SECONDS)
    os.chdir(folder)
    if read_at_start(environment) != own:
        os.execve(sys.executable, [sys.executable, "-m", "rlslab", *arguments], environment)
    os.environ.clear()
    os.environ.update(environment)
    sys.argv[1:], sys.path[0] = arguments, folder
    runpy.run_module("rlslab", run_name="__main__", alter_sys=True)


if __name__ == "__main__":
    if sys.argv[1] == "serve":
        serve(int(sys.argv[2]))
    else:
        sys.exit(ask(sys.argv[1], sys.argv[2:]))
