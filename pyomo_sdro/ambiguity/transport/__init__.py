"""The worst case within a transport budget on listed points."""
