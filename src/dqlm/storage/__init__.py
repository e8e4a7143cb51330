"""Saved fits, trackers and monitors. docs/saved-files.md describes the format."""
