"""The result: `Coreset`, its saved format and its display."""
