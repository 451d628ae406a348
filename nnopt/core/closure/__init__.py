"""All that adapts a user's closure, and torch around it, to a method that calls it many times.

`Objective` is the way in. Whatever is changed for the length of a step is changed through `global_state`.
"""
