"""From what users pass to a policy, in their own names, to arrays."""
