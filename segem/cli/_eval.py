"""`segem eval`."""

COMMANDS: tuple = ()
