"""What a stream keeps from one input to the next."""
