"""A checked study and its members, from TOML and CSV."""
