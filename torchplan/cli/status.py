"""How a command ends: a plain message and an exit status for each way of failing."""

import errno
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any, NoReturn

import click

from torchplan.errors import InputError

FAILED, BAD_INPUT, INFEASIBLE = 1, 2, 3

_AFTER_A_STOP = {
    "demo": " Continue with --resume.",
    "run": " Continue with --resume.",
    "sweep": " To continue, sweep again without --overwrite.",
}
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class _Terminated(BaseException):
    """SIGTERM, as an exception, so that locks and half-written files are cleaned up."""


class StatusGroup(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            with _terminable():
                return super().invoke(ctx)
        except InputError as error:
            _stop(f"Error: {error}", BAD_INPUT)
        except (KeyboardInterrupt, _Terminated) as stop:
            number = signal.SIGTERM if isinstance(stop, _Terminated) else signal.SIGINT
            _stop("Stopped." + _AFTER_A_STOP.get(ctx.invoked_subcommand or "", ""), 128 + number)
        except MemoryError:
            _stop("Error: out of memory. Lower sampling.max_voxels, or use fewer spots.", FAILED)
        except BrokenPipeError:
            raise
        except Exception as error:
            # safetensors reports the system's errors in an exception of its own.
            where = f" ({error.filename})" if isinstance(error, OSError) and error.filename else ""
            if cause := next((n for n in _NO_ROOM if os.strerror(n) in str(error)), None):
                advice = _AFTER_A_STOP.get(ctx.invoked_subcommand or "", "")
                message = f"{os.strerror(cause)}{where}. Make room, or move TORCHPLAN_CACHE."
                _stop(f"Error: the disk is full: {message}{advice}", FAILED)
            if isinstance(error, OSError):
                _stop(f"Error: {error.strerror or error}{where}", FAILED)
            raise


def _stop(message: str, status: int) -> NoReturn:
    click.echo(message, err=True)
    sys.exit(status)


@contextmanager
def _terminable() -> Iterator[None]:
    def terminate(number: int, frame: FrameType | None) -> None:
        raise _Terminated

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, terminate)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
