"""The host loop: cameras, their sliding windows, and the launches that they share."""
