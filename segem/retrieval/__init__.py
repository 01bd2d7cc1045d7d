"""Finding pictures by their regions."""
