"""Guesses at the optimum of an LP with squares. They only say where tangents go, so no answer rests on them."""
