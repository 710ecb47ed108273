"""One run's diagnostics, advice and theory. Nothing here reads or writes anything."""
