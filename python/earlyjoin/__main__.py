"""The `earlyjoin` command."""

import os
import signal
import sys
from typing import NoReturn

from . import _native


def main() -> NoReturn:
    """Runs the command, and ends the process without waiting for the threads that it has left."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    os._exit(_native.command(["earlyjoin", *sys.argv[1:]]))


if __name__ == "__main__":
    main()
