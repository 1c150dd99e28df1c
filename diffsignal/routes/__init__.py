"""Shortest paths, enumeration and sets of routes."""
