"""The one way from a specification and data to estimates, which every front end takes."""
