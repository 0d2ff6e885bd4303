"""Sources, file formats, annotated video and crops."""
