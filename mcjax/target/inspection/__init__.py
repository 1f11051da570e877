"""Checks of a user's traced function, for the mistakes that JAX lets pass in silence."""
