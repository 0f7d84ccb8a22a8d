"""What several families of inference share."""
