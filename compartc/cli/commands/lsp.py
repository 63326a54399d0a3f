import gc

from compartc.diagnostics import required


def lsp() -> None:
    """Serve an editor, on standard input and output."""
    required("pygls", "lsp")
    from compartc.editor.server import serve

    gc.set_threshold(10_000, 10, 10)  # unlike other commands, it lives long
    serve()
