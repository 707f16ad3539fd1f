"""Integer recourse after a state that is continuous or unbounded, where no cut can single out one state."""
