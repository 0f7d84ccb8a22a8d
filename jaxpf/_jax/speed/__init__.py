"""What makes a CPU faster and changes no answer, with the switch that turns it off."""
