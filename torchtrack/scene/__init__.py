"""What a camera has learned of its view, without labels."""
