"""Decides which value each parameter and initial value takes.

The values of a call form a stack of layers on top of the spec's own, and a higher layer wins:

    spec < defaults < draws < schedule < scenario < params < set by name < varied

`layer.py` defines a layer, and `stack.py` holds the whole rule. `settings.py`, `parameter_files.py`,
`draws.py` and `schedule_files.py` read layers, and `conflicts.py` warns where one undoes another.
"""
