"""Runs the command and sends itself SIGKILL at its Nth change to a store's files.

python killer.py N STORE ARGUMENT...      With N = 0 it prints how many changes there were.
"""

import itertools
import os
import signal
import sys

from fcapm_dask.cli import main

CHANGES = {"os.rename", "os.link", "os.remove", "os.mkdir", "os.rmdir"}

if __name__ == "__main__":
    moment, store, changes = int(sys.argv[1]), sys.argv[2], itertools.count(1)

    def watch(event, arguments):
        writes = event == "open" and isinstance(arguments[1], str) and "w" in arguments[1]
        if event in CHANGES or writes:
            path = str(arguments[0])
            # A whole folder is deleted by names relative to it.
            if (path.startswith(store) or not os.path.isabs(path)) and next(changes) == moment:
                os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(watch)
    status = main(sys.argv[3:])
    print(next(changes) - 1)
    sys.exit(status)
