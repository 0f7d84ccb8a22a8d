"""Reads traced programs. Every pass goes through loops and branches by `walk`."""
