"""Tables with named axes."""
