"""Where frames come from: files, folders, streams, webcams and memory."""
