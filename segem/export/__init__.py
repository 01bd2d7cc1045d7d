"""Writing results: one writer for each name that `--save` takes."""
