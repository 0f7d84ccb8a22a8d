"""The block particle filter, for a model of many units."""
