"""Before and after both methods: checking the settings, choosing one, and storing its model."""
