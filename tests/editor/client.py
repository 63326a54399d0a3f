"""An editor, as far as the server can tell."""

import json
import queue
import re
import subprocess
import sys
import threading


class Client:
    def __init__(self, **capabilities):
        command = [sys.executable, "-m", "compartc", "lsp"]
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self._inbox, self.unread, self._count, self.version = queue.Queue(), [], 0, 0
        threading.Thread(target=self._listen, daemon=True).start()
        self.offers = self.ask("initialize", processId=None, rootUri=None, capabilities=capabilities)[
            "capabilities"
        ]
        self.tell("initialized")

    def _listen(self):
        while line := self.process.stdout.readline():
            length = int(line.removeprefix(b"Content-Length:"))
            while self.process.stdout.readline().strip():
                pass
            self._inbox.put(json.loads(self.process.stdout.read(length)))

    def _send(self, message):
        body = json.dumps({"jsonrpc": "2.0", **message}).encode()
        self.process.stdin.write(b"Content-Length: %d\r\n\r\n%s" % (len(body), body))
        self.process.stdin.flush()

    def tell(self, method, **params):
        self._send({"method": method, "params": params})

    def begin(self, method, **params):
        self._count += 1
        self._send({"id": self._count, "method": method, "params": params})
        return self._count

    def wait(self, is_wanted):
        while not (found := list(filter(is_wanted, self.unread))):
            self.unread.append(self._inbox.get(timeout=200))
        self.unread.remove(found[0])
        return found[0]

    def answer(self, number):
        message = self.wait(lambda x: x.get("id") == number and "method" not in x)
        if "error" in message:
            raise RuntimeError(message["error"]["message"])
        return message["result"]

    def ask(self, method, **params):
        return self.answer(self.begin(method, **params))

    def type(self, text, uri="file:///models/m.comp"):
        """Returns the diagnostics."""
        self.text, self.version = text, self.version + 1
        document = {"uri": uri, "version": self.version}
        if uri == getattr(self, "uri", None):
            self.tell("textDocument/didChange", textDocument=document, contentChanges=[{"text": text}])
        else:
            self.tell("textDocument/didOpen", textDocument=document | {"languageId": "comp", "text": text})
        self.uri = uri
        return self.wait(lambda x: x.get("params", {}).get("version") == self.version)["params"][
            "diagnostics"
        ]

    def position(self, offset):
        lines = self.text[:offset].split("\n")
        return {"line": len(lines) - 1, "character": len(lines[-1].encode("utf-16-le", "surrogatepass")) // 2}

    def offset(self, position):
        return next(k for k in range(len(self.text) + 1) if self.position(k) == position)

    def about(self, method, pattern=None, **params):
        """At the end of the pattern's first match."""
        if pattern is not None:
            params["position"] = self.position(re.search(pattern, self.text).end())
        return self.ask(f"textDocument/{method}", textDocument={"uri": self.uri}, **params)

    def within(self, span):
        return self.text[self.offset(span["start"]) : self.offset(span["end"])]

    def edited(self, edits):
        text, edits = self.text, edits["changes"][self.uri] if isinstance(edits, dict) else edits
        for edit in sorted(edits, key=lambda x: -self.offset(x["range"]["start"])):
            text = (
                text[: self.offset(edit["range"]["start"])]
                + edit["newText"]
                + text[self.offset(edit["range"]["end"]) :]
            )
        return text

    def close(self):
        self.ask("shutdown")
        self.tell("exit")
        self.process.stdin.close()
        return self.process.wait(60)
