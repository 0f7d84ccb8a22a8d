"""The count laws and their samplers, with the gamma law that mixes them."""
