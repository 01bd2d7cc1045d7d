"""The command line: it parses, calls the library and prints.

Nothing here imports NumPy until a command runs, so that `--help` answers at once.
"""

from segem.cli._main import main, segem

__all__ = ["main"]
