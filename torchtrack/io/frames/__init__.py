"""A frame's pixels, from the decoder to what each consumer wants."""
