"""Future costs bounded from above, which prove a bound on the pessimistic side."""
