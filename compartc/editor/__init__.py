"""The language server. Only `server` knows of the protocol."""
