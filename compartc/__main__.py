"""The `compartc` command."""

import gc
import os
import sys
import threading


def main() -> None:
    """Run the command line, and exit with status 130 if it is interrupted."""
    # Most of a short command is imports and compiling, during which the collector finds little to free.
    gc.set_threshold(1_000_000, 50, 100)
    try:
        from compartc.cli.app import run_app

        run_app()
    except KeyboardInterrupt:
        sys.exit(130)
    finally:
        # A batch that was abandoned may still be in machine code, which a normal exit would pull away.
        if any(thread.name == "compartc" for thread in threading.enumerate()):
            stop = sys.exception()
            os._exit(stop.code if isinstance(stop, SystemExit) and isinstance(stop.code, int) else 1)
        gc.freeze()


# CPython allocates its stack in small chunks. A loop whose calls cross the end of one frees and allocates a
# chunk each time, which can add a tenth to a short command. One huge frame makes a chunk for all calls.
main.__code__ = main.__code__.replace(co_stacksize=70_000)

if __name__ == "__main__":
    main()
