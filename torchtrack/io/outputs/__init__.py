"""Where results go: files, video, clips, a window and standard output."""
