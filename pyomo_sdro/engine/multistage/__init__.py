"""Forward and backward passes, and the rules that end them."""
