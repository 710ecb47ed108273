"""Metrics, diagnostics and theory. Nothing here reads or writes anything."""
