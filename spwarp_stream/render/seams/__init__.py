"""Which frame supplies each place."""
