"""The `torchplan` command as a process of its own."""

import atexit
import gc

from torchplan.cli import main


def launch() -> None:
    # At the default of 700, the collector spends a second on what torch and Lightning import.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)  # and another second in the collections at exit
    main()


if __name__ == "__main__":
    launch()
