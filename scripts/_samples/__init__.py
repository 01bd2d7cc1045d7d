"""Generated pictures and clips for the manual, each with the truth about it."""
