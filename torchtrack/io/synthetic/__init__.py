"""Footage with known tracks, for the demo and the tests."""
