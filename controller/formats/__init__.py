"""Reading files as people save them, with errors that name the line."""
