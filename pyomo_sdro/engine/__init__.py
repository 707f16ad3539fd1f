"""The machinery that drivers share: stage LPs, masters, cut pools, dual pools and workers."""
