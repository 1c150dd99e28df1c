"""Readers and writers. Nothing here solves."""
