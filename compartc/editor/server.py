"""The Language Server Protocol, by pygls."""

import asyncio
import bisect
import contextlib
import io
import logging
import re
import sys
from pathlib import Path
from typing import Any

from lsprotocol import types
from pygls.exceptions import JsonRpcException
from pygls.lsp.server import LanguageServer
from pygls.uris import to_fs_path

from compartc.diagnostics import CompartcError, Diagnostic, Span, internal_error
from compartc.editor import descriptions
from compartc.editor.draft import Draft, Edit
from compartc.editor.fixes import fixes
from compartc.editor.names import CannotRename, Mention, SymbolTable
from compartc.editor.reproduction import HeadlineService
from compartc.files import encoding_of, read_bytes
from compartc.language.formatter import format_spec
from compartc.version import VERSION

_KINDS = {
    "keyword": types.CompletionItemKind.Keyword,
    "function": types.CompletionItemKind.Function,
    "parameter": types.CompletionItemKind.Constant,
    "label": types.CompletionItemKind.EnumMember,
    "index": types.CompletionItemKind.Enum,
}
_UNITS = {"utf-8": ("utf-8", 1), "utf-16": ("utf-16-le", 2), "utf-32": ("utf-32-le", 4)}


class Server(LanguageServer):
    """The language server, which holds a draft of each open document by its URI."""

    def __init__(self) -> None:
        super().__init__("compartc", VERSION, types.TextDocumentSyncKind.Full)
        self.drafts: dict[str, Draft] = {}
        self.headlines = HeadlineService()

    def _width(self, text: str) -> int:
        """Return the length of a text in the code units that the editor counts in."""
        chosen = self.workspace.position_encoding or "utf-16"
        encoding, size = _UNITS[getattr(chosen, "value", chosen)]
        return len(text.encode(encoding, "surrogatepass")) // size

    def range_of(self, draft: Draft, span: Span) -> types.Range:
        def position(offset: int) -> types.Position:
            line = bisect.bisect(draft.line_starts, offset) - 1
            return types.Position(line, self._width(draft.text[draft.line_starts[line] : offset]))

        return types.Range(position(span.start), position(span.end))

    def offset_of(self, draft: Draft, position: types.Position) -> int:
        start = draft.line_starts[min(position.line, len(draft.line_starts) - 1)]
        line = draft.text[start:].partition("\n")[0]
        return start + bisect.bisect_left(
            range(len(line)), position.character, key=lambda k: self._width(line[:k])
        )

    def draft(self, uri: str) -> Draft:
        """Return an open document's draft. One that is not open is read from its file, or else is empty."""
        if uri in self.drafts:
            return self.drafts[uri]
        path = _path_of(uri)
        try:
            data = read_bytes(path) if uri.startswith("file:") else b""
            return Draft(data.decode(encoding_of(io.BytesIO(data), path)).removeprefix("\ufeff"), path)
        except CompartcError:
            return Draft("", path)

    def mention(self, params: Any) -> tuple[SymbolTable, Mention | None]:
        """Return the symbol table of a request's document, and the name at its position or None."""
        draft = self.draft(params.text_document.uri)
        names = SymbolTable(draft)
        return names, names.at(self.offset_of(draft, params.position))

    def diagnostic(self, draft: Draft, diagnostic: Diagnostic) -> types.Diagnostic:
        """Return a diagnostic in the protocol's form, with its hint in the message."""
        place = diagnostic.place
        is_error = diagnostic.severity == "error"
        message = diagnostic.message
        if place and place.file != draft.source.name:
            message = f"{Path(place.file).name}, line {place.line}: {message}"
        if diagnostic.hint:
            message += f"\nHint: {diagnostic.hint}"
        return types.Diagnostic(
            self.range_of(draft, draft.span_of(diagnostic)),
            message,
            types.DiagnosticSeverity.Error if is_error else types.DiagnosticSeverity.Warning,
            diagnostic.code,
            source="compartc",
        )

    def edit(self, uri: str, draft: Draft, edits: list[Edit]) -> types.WorkspaceEdit:
        return types.WorkspaceEdit({uri: [self.text_edit(draft, span, new) for span, new in edits]})

    def text_edit(self, draft: Draft, span: Span, new: str) -> types.TextEdit:
        """Return the edit with the line ends that the document has."""
        return types.TextEdit(self.range_of(draft, span), new.replace("\n", draft.line_end))


def _path_of(uri: str) -> Path:
    return Path((uri.startswith("file:") and to_fs_path(uri)) or "untitled.comp").absolute()


server = Server()
# Checks run in a thread, one at a time, so that a long one holds up no other request.
_CHECKING = asyncio.Lock()


async def _checked(draft: Draft) -> tuple[Diagnostic, ...]:
    """Return a draft's diagnostics, which are worked out in a thread."""
    try:
        return await asyncio.to_thread(getattr, draft, "diagnostics")
    except Exception as cause:  # half-typed text must never end the server
        return (internal_error(cause),)


@server.feature(types.TEXT_DOCUMENT_DID_OPEN)
@server.feature(types.TEXT_DOCUMENT_DID_CHANGE)
@server.feature(types.TEXT_DOCUMENT_DID_SAVE)
def _changed(params: Any) -> None:
    """Check a document afresh. Saving does so too, since a data file may have changed."""
    uri = params.text_document.uri
    document = server.workspace.get_text_document(uri)
    server.drafts[uri] = draft = Draft(document.source, _path_of(uri))
    task = asyncio.ensure_future(_publish(uri, draft, document.version))
    _TASKS.add(task)
    task.add_done_callback(_TASKS.discard)


# The event loop holds its tasks only weakly.
_TASKS: set[asyncio.Task[None]] = set()


async def _publish(uri: str, draft: Draft, version: int | None) -> None:
    """Send a draft's diagnostics to the editor, unless a newer draft has replaced it."""
    async with _CHECKING:
        diagnostics = await _checked(draft) if server.drafts.get(uri) is draft else ()
    if server.drafts.get(uri) is draft:
        shown = [server.diagnostic(draft, x) for x in diagnostics]
        server.text_document_publish_diagnostics(types.PublishDiagnosticsParams(uri, shown, version))


@server.feature(types.TEXT_DOCUMENT_DID_CLOSE)
def _closed(params: types.DidCloseTextDocumentParams) -> None:
    server.drafts.pop(params.text_document.uri, None)
    server.text_document_publish_diagnostics(types.PublishDiagnosticsParams(params.text_document.uri, []))


@server.feature(types.TEXT_DOCUMENT_CODE_ACTION, types.CodeActionOptions([types.CodeActionKind.QuickFix]))
async def _quick_fixes(params: types.CodeActionParams) -> list[types.CodeAction]:
    """Return the fixes for the diagnostics that touch the selected range."""
    if params.context.only is not None and not {"", types.CodeActionKind.QuickFix} & set(params.context.only):
        return []
    uri = params.text_document.uri
    draft = server.draft(uri)
    start, end = (server.offset_of(draft, x) for x in (params.range.start, params.range.end))
    near = [
        x for x in await _checked(draft) if draft.span_of(x).start <= end and start <= draft.span_of(x).end
    ]
    return [
        types.CodeAction(
            title,
            types.CodeActionKind.QuickFix,
            [server.diagnostic(draft, diagnostic)],
            edit=server.edit(uri, draft, [edit]),
        )
        for diagnostic in near
        for title, edit in await asyncio.to_thread(list, fixes(draft, diagnostic))
    ]


@server.feature(types.TEXT_DOCUMENT_COMPLETION, types.CompletionOptions(["(", "["]))
def _completion(params: types.CompletionParams) -> list[types.CompletionItem]:
    """Return the words that could stand at the cursor."""
    draft = server.draft(params.text_document.uri)
    offset = server.offset_of(draft, params.position)
    words = descriptions.completions(SymbolTable(draft), offset)
    typed = re.search(r"\w+\Z", draft.text[max(offset - 99, 0) : offset])
    # Neovim filters nothing by a word without an ASCII letter.
    if typed and not typed[0][0].isascii():
        words = {word: kind for word, kind in words.items() if word[0] == typed[0][0]}
    return [
        types.CompletionItem(
            word,
            kind=_KINDS.get(kind, types.CompletionItemKind.Variable),
            detail=kind,
            documentation=descriptions.documentation(word, kind),
        )
        for word, kind in words.items()
    ]


@server.feature(types.TEXT_DOCUMENT_HOVER)
async def _hover(params: types.HoverParams) -> types.Hover | None:
    names, mention = server.mention(params)
    if not mention:
        return None
    text = await asyncio.to_thread(descriptions.hover, names, mention)
    return types.Hover(
        types.MarkupContent(types.MarkupKind.Markdown, text), server.range_of(names.draft, mention.token.span)
    )


@server.feature(types.TEXT_DOCUMENT_DEFINITION)
def _definition(params: types.DefinitionParams) -> types.Location | None:
    names, mention = server.mention(params)
    if not mention:
        return None
    span = names.declarations[mention.key].token.span
    return types.Location(params.text_document.uri, server.range_of(names.draft, span))


@server.feature(types.TEXT_DOCUMENT_REFERENCES)
def _references(params: types.ReferenceParams) -> list[types.Location]:
    """Return each place that mentions the name at the cursor."""
    names, mention = server.mention(params)
    if not mention:
        return []
    spans = names.references(mention)
    if not params.context.include_declaration:
        spans.remove(names.declarations[mention.key].token.span)
    return [types.Location(params.text_document.uri, server.range_of(names.draft, x)) for x in spans]


@server.feature(types.TEXT_DOCUMENT_PREPARE_RENAME)
def _may_rename(params: types.PrepareRenameParams) -> types.Range | None:
    names, mention = server.mention(params)
    return server.range_of(names.draft, mention.token.span) if mention else None


@server.feature(types.TEXT_DOCUMENT_RENAME)
async def _rename(params: types.RenameParams) -> types.WorkspaceEdit | None:
    names, mention = server.mention(params)
    try:
        edits = await asyncio.to_thread(names.renaming, mention, params.new_name) if mention else None
    except CannotRename as reason:
        raise JsonRpcException(str(reason), types.LSPErrorCodes.RequestFailed.value) from None
    return server.edit(params.text_document.uri, names.draft, edits) if edits else None


@server.feature(types.TEXT_DOCUMENT_FORMATTING)
def _formatting(params: types.DocumentFormattingParams) -> list[types.TextEdit]:
    draft = server.draft(params.text_document.uri)
    with contextlib.suppress(CompartcError):  # its syntax errors are on show
        text = format_spec(draft.source)
        if text != draft.text:
            return [server.text_edit(draft, Span(0, len(draft.text)), text)]
    return []


@server.feature(types.TEXT_DOCUMENT_CODE_LENS)
async def _r0(params: types.CodeLensParams) -> list[types.CodeLens]:
    """Return the code lens that shows R0 above the model.

    There is none while the spec has errors: an earlier R0 would be that of another model.
    """
    uri = params.text_document.uri
    draft = server.draft(uri)
    was_open = uri in server.drafts

    def is_current() -> bool:
        return not was_open or server.drafts.get(uri) is draft

    if not draft.statements or any(x.severity == "error" or x.code == "W310" for x in await _checked(draft)):
        return []
    # The process goes on with its job if the editor gives the request up.
    title = await asyncio.shield(server.headlines.headline(draft.text, draft.path.parent, is_current))
    if not title or not is_current():
        return []
    first = next((x for x in draft.statements if x[0].kind == "model"), draft.statements[0])[0]
    return [types.CodeLens(server.range_of(draft, first.span), types.Command(title, ""))]


def serve() -> None:
    """Serve on standard input and output, until the editor ends the session."""
    # A refusal is an answer, and no fault for the editor's log.
    logging.getLogger("pygls.protocol.json_rpc").addFilter(
        lambda record: not (record.exc_info and isinstance(record.exc_info[1], JsonRpcException))
    )
    # The first check loads the grammar, and so is the only slow one.
    _ = Draft("compartments S = 9, I = 1\nS -> I : S * I\nI -> @ 1", Path("first.comp")).diagnostics
    try:
        # pygls closes the streams that it is given.
        with open(sys.stdout.fileno(), "wb", closefd=False) as output:
            server.start_io(stdout=output)
    finally:
        server.headlines.close()
