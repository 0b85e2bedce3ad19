"""The stored history as CSV."""
