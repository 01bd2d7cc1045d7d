"""The method by pixels. Start at `_method`."""
