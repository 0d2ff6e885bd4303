"""What people look like, and how alike two of them are."""
