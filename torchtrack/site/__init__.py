"""One identity for each person across a site's cameras, from the cameras' final tracks."""
