"""Solving and costing with the time-dependent model."""
