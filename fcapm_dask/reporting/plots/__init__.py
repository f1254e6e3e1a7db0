"""Figures from labelled arrays. None reads a store or touches pyplot."""
