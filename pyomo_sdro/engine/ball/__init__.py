"""The worst case over a whole Wasserstein ball, whose weight moves anywhere in a box."""
