"""SUMO scenarios in, and signal programs and routes out."""
