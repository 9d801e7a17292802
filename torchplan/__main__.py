"""The `torchplan` command as a process of its own."""

import atexit
import gc

from torchplan.cli import main


def launch() -> None:
    # Start-up makes a million lasting objects, on which the collector would spend over a second.
    gc.set_threshold(1_500_000)
    atexit.register(gc.freeze)  # and another second in the collections at exit
    main()


if __name__ == "__main__":
    launch()
