"""The projector and filtered back projection."""
