"""Rounds and tracking for a surface that can only choose among stored patterns.

A pattern's *place* is its index among those.
"""
