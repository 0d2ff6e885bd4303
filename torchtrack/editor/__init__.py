"""`torchtrack draw`: a page on which to draw lines, zones and ground points, and the server behind it."""
