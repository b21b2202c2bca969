"""Substrate kinds."""
