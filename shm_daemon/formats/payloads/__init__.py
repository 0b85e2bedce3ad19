"""Sensor payloads, one format a file. ``routing`` is the way in, and ``limits`` holds what all formats must refuse."""
