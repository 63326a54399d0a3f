"""What every kind of run needs: its state, its stops and events, and the operations of the language."""
