"""A cable through days and years: its force against temperature, and its drift from a fixed reference."""
