"""The whole tree as one program."""
