"""`segem index` and `segem search`."""

COMMANDS: tuple = ()
