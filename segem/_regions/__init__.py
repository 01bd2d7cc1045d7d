"""The method by regions. Start at `_method`."""
