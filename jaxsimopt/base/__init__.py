"""What every other room stands on: argument checks, pytree classes, and cheap branching."""
