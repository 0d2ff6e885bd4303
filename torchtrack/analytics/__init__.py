"""Answers drawn from results: counts, dwell times and pictures."""
