"""Makes any detector's output fit to track: its boxes, classes, heads and confidence."""
