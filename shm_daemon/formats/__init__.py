"""Payloads and files in, messages out."""
