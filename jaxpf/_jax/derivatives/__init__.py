"""Ways to cut, borrow, refuse and observe derivatives."""
