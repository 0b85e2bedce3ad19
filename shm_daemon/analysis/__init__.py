"""The daemon's core over a recorded file: events, their rows in time, and a summary."""
