"""Threads, devices, processes, random keys and progress."""
