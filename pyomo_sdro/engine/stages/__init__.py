"""Each node's LP with its cuts, solved for states and outcomes."""
