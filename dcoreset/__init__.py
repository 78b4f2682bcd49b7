"""Certified coresets of tables bigger than memory."""
