"""What the GPU compiler makes of our code, and a check to run on a real GPU."""
