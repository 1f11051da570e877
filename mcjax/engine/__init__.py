"""The only loop: chunks, their placement on cores and devices, warm-up and stopping."""
