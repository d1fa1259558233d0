"""The consoles that `terminal` prints through. They stand apart because rich is slow to import."""

from rich.console import Console

results = Console(markup=False, highlight=False, emoji=False)
notes = Console(markup=False, highlight=False, emoji=False, stderr=True)
