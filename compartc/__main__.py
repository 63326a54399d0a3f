"""The `compartc` command."""

import gc


def main() -> None:
    # Most of a short command is imports, during which the collector finds nothing to free.
    gc.set_threshold(500_000, 50, 100)
    try:
        from compartc.cli.app import run_app

        run_app()
    finally:
        gc.freeze()


if __name__ == "__main__":
    main()
