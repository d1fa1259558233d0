"""Runs a published method as the default one is run: its features, its gallery and its verdicts."""
